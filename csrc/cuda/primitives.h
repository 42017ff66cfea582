// The arithmetic of a Team (kernels/kernels.h), shared out over a group of threads. Sums are taken
// in an order that depends only on the shapes and the size of the group.
#pragma once

#include "cuda/groups.h"
#include "kernels/entries.h"

namespace fullqr::cuda {

template <class F>
FULLQR_FN void each(Group group, Index m, Index n, F f) {
  phase(group, [&] { group.share(m, n, f); });
}

template <class E, bool Conj>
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

template <class E, bool ConjA, bool ConjB>
FULLQR_OUTLINED void multiply(Group group, Matrix<E> C, Update update, View<E, ConjA> A,
                              View<E, ConjB> B, Shape wanted) {
  const int ways = group.ways(C.rows * C.cols, A.cols), rows = static_cast<int>(C.rows);
  phase(group, [&] {
    group.share_out(C.rows * C.cols, ways, [&](int entry, int way, bool exists) {
      const int i = entry % rows, j = entry / rows;
      const bool needed = exists && (wanted != Shape::upper || i <= j);
      const E sum = group.sum(needed ? product_terms(A, B, i, j, way, ways) : E{}, ways);
      if (needed && way == 0) update_entry(C(i, j), update, sum);
    });
  });
}

// The rows of X are independent. Of a row's threads, only the one that writes an entry reads it.
template <class E, bool Conj>
FULLQR_OUTLINED void solve(Group group, Matrix<E> X, View<E, Conj> U, View<E> inverse,
                           Shape shape) {
  const int ways = group.ways(X.rows, X.cols);
  phase(group, [&] {
    group.share_out(X.rows, ways, [&](int i, int way, bool exists) {
      const int first = shape == Shape::upper ? i : 0;
      FULLQR_ROLLED
      for (int j = 0; j < X.cols; ++j) {
        const E sum = group.sum(exists ? solve_terms(X, U, first, i, j, way, ways) : E{}, ways);
        if (exists && j >= first && (j - first) % ways == way) solve_entry(X, inverse, i, j, sum);
      }
    });
  });
}

// Each warp takes the whole sum for itself, so there is no barrier.
template <class E>
FULLQR_OUTLINED RealOf<E> sum_squares(Group group, View<E> A, RealOf<E> scale) {
  RealOf<E> sum{};
  for (Index j = 0; j < A.cols; ++j) {
    FULLQR_ROLLED
    for (Index i = group.rank % group.near(); i < A.rows; i += group.near()) {
      sum += abs2(A(i, j) * scale);
    }
  }
  return group.common_sum(sum);
}

// The sum of f(i) for i < m, where f may write. `parts` has an element for each warp.
template <class E, class F>
FULLQR_FN E sum(Group group, E* parts, Index m, F f) {
  E total{};
  phase(group, [&] {
    group.share(m, 1, [&](Index i, Index) { total += f(i); });
    total = group.common_sum(total);
    if (group.size > warp_threads && group.rank % warp_threads == 0) {
      parts[group.rank / warp_threads] = total;
    }
  });
  if (group.size <= warp_threads) return total;
  total = parts[0];
  for (int warp = 1; warp < group.size / warp_threads; ++warp) total += parts[warp];
  return total;
}

// Each thread updates the entries that it has summed.
template <class E>
FULLQR_OUTLINED void reflect(Group group, Matrix<E> v, E tau, Matrix<E> C) {
  if (C.cols == 0) return;
  const int ways = group.ways(C.cols, C.rows);
  phase(group, [&] {
    group.share_out(C.cols, ways, [&](int j, int way, bool exists) {
      const Index rows = exists ? C.rows : 0;
      E sum{};
      FULLQR_ROLLED
      for (Index i = way; i < rows; i += ways) sum = multiply_add<true>(sum, v[i], C(i, j));
      const E w = -(tau * group.sum(sum, ways));
      FULLQR_ROLLED
      for (Index i = way; i < rows; i += ways) C(i, j) = multiply_add(C(i, j), v[i], w);
    });
  });
}

}  // namespace fullqr::cuda
