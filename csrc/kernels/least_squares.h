// Least squares at any rank, when no derivative follows. Nothing is formed but the results.
#pragma once

#include "kernels/any_rank.h"

namespace fullqr::FULLQR_TARGET {

// A, B -> any of A^+ B, B - A A^+ B, the squared norms of that as real numbers, and the rank as an
// integer. Options: a RankRule.
template <class Team>
FULLQR_FN void least_squares_kernel(Team& team, const LeastSquaresCall& call) {
  using E = typename Team::Element;
  const Index m = call.A.rows, n = call.A.cols, k = min(m, n), s = call.B.cols;
  const Sides sides = Sides::few(s, k);
  auto A_in = team.input(call.A), B_in = team.input(call.B);
  auto X_out = team.output(call.X), residual_out = team.output(call.residual);
  AnyRank<Team> factors(team, m, n, sides, call.rule);
  const auto Cs = team.matrix(m, sides.width), Xs = team.matrix(n, sides.width);
  const auto Ys = team.matrix(sides.width, k);
  while (team.next()) {
    const auto B = team.read(B_in);
    factors.start(team.read(A_in));
    while (factors.next()) {
      const Index r = factors.size();
      const auto mask = factors.mask;
      if (call.rank.data) team.template write<std::int64_t>(call.rank, 0, factors.rank, mask);
      for (Index first = 0; first < s; first += sides.width) {
        const Index count = min(sides.width, s - first);
        const Matrix<E> C = Cs.columns(0, count), X = Xs.columns(0, count);
        const Matrix<E> in_range = C.block(0, 0, r, count), Y = Ys.block(0, 0, count, r);
        team.copy(C, B.block(0, first, m, count));
        factors.apply_left(C, true, m);
        if (X_out) {
          team.copy(Y, in_range.adjoint());
          factors.divide(Y);
          team.copy(X.block(0, 0, r, count), Y.adjoint());
          keep_rows(team, X, factors.rank, true);
          factors.expand_right(X);
          merge(team, team.target(X_out).columns(first, count), X, mask);
        }
        // Zero times a NaN in A or B keeps it in the residual, also where that has no room.
        team.each(r, 1, [=, rank = factors.rank](Index i, Index) {
          const auto scale = select(is_live(i, rank), RealOf<E>{}, constant<RealOf<E>>(1));
          for (Index j = 0; j < count; ++j) C(i, j) = C(i, j) * scale;
        });
        for (Index j = 0; j < count && call.squares.data; ++j) {
          const auto sum = team.sum_squares(C.column(j), constant<RealOf<E>>(1));
          team.template write<ScalarOf<E>>(call.squares, first + j, sum, mask);
        }
        if (!residual_out) continue;
        factors.apply_left(C, false, m);
        merge(team, team.target(residual_out).columns(first, count), C, mask);
      }
    }
    if (X_out) team.flush(X_out);
    if (residual_out) team.flush(residual_out);
  }
}

// A -> the norms of its columns, as real numbers.
template <class Team>
FULLQR_FN void norms_kernel(Team& team, const NormsCall& call) {
  using E = typename Team::Element;
  auto A_in = team.input(call.A);
  const auto A = team.matrix(call.A.rows, call.A.cols);
  while (team.next()) {
    team.copy(A, team.read(A_in));
    for (Index j = 0; j < A.cols; ++j) {
      team.template write<ScalarOf<E>>(call.norms, j, norm(team, A.column(j)), !MaskOf<E>{});
    }
  }
}

}  // namespace fullqr::FULLQR_TARGET
