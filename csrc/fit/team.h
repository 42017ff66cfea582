// What fitting needs of a Team beyond kernels/kernels.h. Its elements are real.
//
//   pack              the rows of a column that the team takes at once
//   sweep(m, f)       independent calls f(at) that cover the rows [0, m). `at(column)` reads a
//                     pack, `at(column, step)` the first pack if step is 0, and `at.put(column, x)`
//                     writes one. The last pack may run past m, so columns need room for that
//   sum(m, f)         a sweep that adds up what f returns for those rows
//   inner(row, x, n)  inside `each`: the sum of row[j] x[j], for scalars that all problems share
//
// With a fit in each lane, control flow is common to the lanes and masks keep them apart, so the
// result of a fit does not depend on its neighbours.
#pragma once

#include "kernels/householder.h"

namespace fullqr::FULLQR_TARGET {

template <class R>
using FlagOf = decltype(R{} < R{});

template <class Flag>
FULLQR_FN auto is_not(Flag flag) {
  if constexpr (std::is_arithmetic_v<Flag>) {
    return !flag;
  } else {
    return ~flag;
  }
}

template <class R>
FULLQR_FN FlagOf<R> everywhere(bool value) {
  return constant<R>(value) > R{};
}

template <class R>
FULLQR_FN FlagOf<R> is_finite(R x) {
  return abs(x) < constant<R>(INFINITY);
}

// Memory holds a flag as 1 or 0.
template <class R, class Flag>
FULLQR_FN R indicator(Flag flag) {
  return select(flag, constant<R>(1), R{});
}

// An element in each row of a pack.
template <class Pack, class R>
FULLQR_FN Pack spread(R x) {
  return x - Pack{};
}

// A point without weight counts as zero, whatever it holds.
template <class V>
FULLQR_FN V weighted(V weight, V x) {
  return select(weight == V{}, V{}, weight * x);
}

// Work on small matrices that is not worth sharing.
template <class Team, class F>
FULLQR_FN void serially(Team& team, F f) {
  team.each(1, 1, [&](Index, Index) { f(); });
}

// The safe norm of a short column, with no help from the team.
template <class R>
FULLQR_FN R length(Matrix<R> x) {
  struct {
    FULLQR_FN R sum_squares(Matrix<R> column, R scale) const {
      R sum{};
      for (Index i = 0; i < column.rows; ++i) sum += abs2(scale * column[i]);
      return sum;
    }
  } alone;
  const auto scaled = scaled_norm(alone, x);
  return any(scaled.scale != constant<R>(1)) ? scaled.norm / scaled.scale : scaled.norm;
}

template <class R>
FULLQR_FN R length(R x, R y) {
  R both[] = {x, y};
  return length(Matrix<R>{both, 2, 1, 2});
}

// Copies the problems that the flag marks.
template <class Team, class R, class Flag>
FULLQR_FN void copy_where(Team& team, Flag flag, Matrix<R> to, Matrix<R> from) {
  if (!any(flag)) return;
  team.each(to.rows, to.cols,
            [=](Index i, Index j) { to(i, j) = select(flag, from(i, j), to(i, j)); });
}

// Householder QR of the first `count` columns of A, in LAPACK's packed form without tau. The other
// columns are multiplied by Q^T.
template <class Team, class R>
FULLQR_OUTLINED void triangularize(Team& team, Matrix<R> A, Index count) {
  for (Index j = 0; j < count; ++j) {
    const Matrix<R> v = A.column(j, j);
    const Reflector<R> h = make_reflector(team, v);
    team.reflect(v, h.tau, A.block(j, j + 1, v.rows, A.cols - j - 1));
    serially(team, [=] { v[0] = h.beta; });
  }
}

}  // namespace fullqr::FULLQR_TARGET
