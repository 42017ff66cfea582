// Single entries of a Team's primitives, for teams that do not work by register tiles.
#pragma once

#include "kernels/matrix.h"

namespace fullqr::FULLQR_TARGET {

template <class E, bool ConjA, bool ConjB>
FULLQR_FN void multiply_entry(const Matrix<E>& C, Update update, const View<E, ConjA>& A,
                              const View<E, ConjB>& B, Index i, Index j) {
  const Terms terms(A, B, i, i + 1, j, j + 1);
  E sum{};
  for (Index l = terms.begin; l < terms.end; ++l) sum = multiply_add(sum, A(i, l), B(l, j));
  C(i, j) = (accumulates(update) ? C(i, j) : E{}) + (is_negative(update) ? -sum : sum);
}

// Of X U^-1, given the entries to its left.
template <class E, bool Conj>
FULLQR_FN void solve_entry(const Matrix<E>& X, const View<E, Conj>& U, const View<E>& inverse,
                           Shape shape, Index i, Index j) {
  E sum{};
  for (Index l = shape == Shape::upper ? i : 0; l < j; ++l)
    sum = multiply_add(sum, X(i, l), U(l, j));
  X(i, j) = inverse.data ? (X(i, j) - sum) * inverse(j, 0) : X(i, j) - sum;
}

}  // namespace fullqr::FULLQR_TARGET
