// The arithmetic of a Team (kernels/kernels.h), shared out over a group of threads. Sums are taken
// in an order that depends only on the shapes and the size of the group.
#pragma once

#include "cuda/groups.h"
#include "kernels/matrix.h"

namespace fullqr::cuda {

// Threads that share one sum. Each then adds up all the parts, so more would not be faster.
constexpr int max_ways = 16;

template <class Group, class F>
FULLQR_FN void each(Group group, Index m, Index n, F f) {
  phase(group, [&] { group.share(m, n, f); });
}

template <class Group, class E, bool Conj>
FULLQR_OUTLINED void copy(Group group, Matrix<E> C, View<E, Conj> A, Part part) {
  const auto entry = [=](Index i, Index j) {
    if (i >= part.begin(j, C.rows) && i < part.end(j, C.rows)) {
      C(i, j) = A(i, j);
    } else if (!part.kept) {
      C(i, j) = E{};
    }
  };
  // Neighbouring threads read neighbouring addresses.
  if (A.col_stride == 1) {
    each(group, C.cols, C.rows, [=](Index j, Index i) { entry(i, j); });
  } else {
    each(group, C.rows, C.cols, entry);
  }
}

template <class Group, class E, bool ConjA, bool ConjB>
FULLQR_OUTLINED void multiply(Group group, Matrix<E> C, Update update, View<E, ConjA> A,
                              View<E, ConjB> B, Shape wanted) {
  each(group, C.rows, C.cols, [=](Index i, Index j) {
    if (wanted == Shape::upper && i > j) return;
    const Terms terms(A, B, i, i + 1, j, j + 1);
    E sum{};
    for (Index l = terms.begin; l < terms.end; ++l) sum = multiply_add(sum, A(i, l), B(l, j));
    C(i, j) = (accumulates(update) ? C(i, j) : E{}) + (is_negative(update) ? -sum : sum);
  });
}

// The rows of X are independent, so each is one thread's substitution.
template <class Group, class E, bool Conj>
FULLQR_OUTLINED void solve(Group group, Matrix<E> X, View<E, Conj> U, View<E> inverse,
                           Shape shape) {
  each(group, X.rows, 1, [=](Index i, Index) {
    const Index first = shape == Shape::upper ? i : 0;
    for (Index j = first; j < X.cols; ++j) {
      E x = X(i, j);
      for (Index l = first; l < j; ++l) x = multiply_add(x, -X(i, l), U(l, j));
      X(i, j) = inverse.data ? x * inverse(j, 0) : x;
    }
  });
}

template <class E>
FULLQR_FN E total(const E* parts, int count) {
  E sum = parts[0];
  for (int p = 1; p < count; ++p) sum = sum + parts[p];
  return sum;
}

// Every thread gets the same bits, so all take the same branches and meet at the same barriers.
// `parts` has an element for each thread of the group.
template <class Group, class E>
FULLQR_OUTLINED RealOf<E> sum_squares(Group group, E* parts, View<E> A, RealOf<E> scale) {
  const int ways = min(+group.size, +max_ways);
  each(group, ways, 1, [=](Index p, Index) {
    RealOf<E> sum{};
    for (Index j = 0; j < A.cols; ++j) {
      for (Index i = p; i < A.rows; i += ways) sum += abs2(A(i, j) * scale);
    }
    parts[p] = from_real<E>(sum);
  });
  return real(total(parts, ways));
}

// `ways` threads share each column of C, and each updates the entries that it has summed.
template <class Group, class E>
FULLQR_OUTLINED void reflect(Group group, E* parts, Matrix<E> v, E tau, Matrix<E> C) {
  if (C.cols == 0) return;
  const int ways = max(min(group.size / static_cast<int>(C.cols), +max_ways), 1);
  const int p = group.rank % ways;
  for (Index first = 0; first < C.cols; first += group.size) {
    const Index j = first + group.rank / ways;
    phase(group, [&] {
      if (j < C.cols) {
        E sum{};
        for (Index i = p; i < C.rows; i += ways) sum = multiply_add<true>(sum, v[i], C(i, j));
        parts[group.rank] = sum;
      }
      group.sync();
      if (j < C.cols) {
        const E w = -(tau * total(parts + group.rank - p, ways));
        for (Index i = p; i < C.rows; i += ways) C(i, j) = multiply_add(C(i, j), v[i], w);
      }
    });
  }
}

}  // namespace fullqr::cuda
