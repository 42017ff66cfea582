// Single entries of a Team's primitives, for teams that do not work by register tiles. A sum may be
// split `ways`, of which the caller takes one.
#pragma once

#include "kernels/matrix.h"

namespace fullqr::FULLQR_TARGET {

// Entry (i, j) of A B.
template <class E, bool ConjA, bool ConjB>
FULLQR_FN E product_terms(const View<E, ConjA>& A, const View<E, ConjB>& B, Index i, Index j,
                          int way = 0, int ways = 1) {
  const Terms terms(A, B, i, i + 1, j, j + 1);
  E sum{};
  for (Index l = terms.begin + way; l < terms.end; l += ways)
    sum = multiply_add(sum, A(i, l), B(l, j));
  return sum;
}

template <class E>
FULLQR_FN void update_entry(E& entry, Update update, const E& product) {
  entry = (accumulates(update) ? entry : E{}) + (is_negative(update) ? -product : product);
}

// What the solved entries of row i, from column `first` on, take from entry j of X U^-1.
template <class E, bool Conj>
FULLQR_FN E solve_terms(const Matrix<E>& X, const View<E, Conj>& U, Index first, Index i, Index j,
                        int way = 0, int ways = 1) {
  E sum{};
  for (Index l = first + way; l < j; l += ways) sum = multiply_add(sum, X(i, l), U(l, j));
  return sum;
}

template <class E>
FULLQR_FN void solve_entry(const Matrix<E>& X, const View<E>& inverse, Index i, Index j,
                           const E& terms) {
  X(i, j) = inverse.data ? (X(i, j) - terms) * inverse(j, 0) : X(i, j) - terms;
}

}  // namespace fullqr::FULLQR_TARGET
