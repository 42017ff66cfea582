// Least squares from a complete orthogonal decomposition, and its backward pass.
#pragma once

#include "kernels/tall_qr.h"

namespace fullqr::FULLQR_TARGET {

// Solves with Q T Z^H, or with Q T^H Z^H. T is upper triangular with a real diagonal.
template <class Team>
class Solver {
  using E = typename Team::Element;
  using R = RealOf<E>;

 public:
  R unit{};  // the least pivot, apart from the ones that stand beyond the rank

  FULLQR_FN Solver(Team& team, Index k, Index s)
      : team_(team), V_(team.matrix(s, k)), W_(team.matrix(s, k)), inverse_(team.matrix(k, 1)) {}

  // Pivots further apart than `like_size` may come from heavy rows, whose residuals are far below
  // their rounding errors until they are projected again.
  FULLQR_FN void set(View<E> T, double like_size) {
    R largest = abs(real(T(0, 0))), least = largest;
    for (Index i = 1; i < T.rows; ++i) {
      least = min(least, abs(real(T(i, i))));
      largest = max(largest, abs(real(T(i, i))));
    }
    unit = largest;
    for (Index i = 0; i < T.rows; ++i) {
      const R pivot = abs(real(T(i, i)));
      unit = select(pivot == constant<R>(1), unit, min(unit, pivot));
    }
    apart_ = least * constant<R>(like_size) < largest;
    invert_diagonal(team_, inverse_, T_ = T);
  }

  // X = Z T^-1 Q^H B, or the same with T^H. With `project`, B becomes B - Q Q^H B.
  FULLQR_OUTLINED void operator()(Matrix<E> X, Matrix<E> B, View<E> Q, View<E> Z, bool adjoint,
                                  bool project = true) const {
    const Matrix<E> V = V_;
    const auto apart = apart_;
    team_.multiply(W_, Update::assign, B.adjoint(), Q);
    if (project) team_.multiply(B, Update::subtract, Q, W_.adjoint());
    if (project && any(apart)) {
      team_.multiply(V, Update::assign, B.adjoint(), Q);
      if constexpr (has_lanes<E>) {
        team_.each(V.rows, V.cols,
                   [=](Index i, Index j) { V(i, j) = select(apart, V(i, j), E{}); });
      }
      team_.multiply(B, Update::subtract, Q, V.adjoint());
    }
    divide(team_, W_, T_, inverse_, !adjoint);
    team_.multiply(X, Update::assign, Z, W_.adjoint());
  }

 private:
  Team& team_;
  Matrix<E> V_, W_, inverse_;
  View<E> T_{};
  MaskOf<E> apart_{};
};

// Q, T, Z, B -> the solution and the residual. Options: whether T^H takes the place of T, and
// `like_size`.
template <class Team>
FULLQR_FN void solve_kernel(Team& team, const SolveCall& call) {
  auto Q_in = team.input(call.Q), T_in = team.input(call.T);
  auto Z_in = team.input(call.Z), B_in = team.input(call.B);
  auto X_out = team.output(call.X), residual_out = team.output(call.residual);
  Solver<Team> solve(team, call.T.rows, call.B.cols);
  while (team.next()) {
    const auto residual = team.target(residual_out);
    team.copy(residual, team.read(B_in));
    solve.set(team.read(T_in), call.like_size);
    solve(team.target(X_out), residual, team.read(Q_in), team.read(Z_in), call.adjoint);
    team.flush(residual_out);
    team.flush(X_out);
  }
}

// C = scale A, or with `add` C + scale A.
template <class Team, class E>
FULLQR_OUTLINED void scaled(Team& team, Matrix<E> C, View<E> A, RealOf<E> scale, bool add = false) {
  for (Index j = 0; j < C.cols; ++j) {
    team.each(C.rows, 1,
              [=](Index i, Index) { C(i, j) = (add ? C(i, j) : E{}) + A(i, j) * scale; });
  }
}

// Q, T, Z, X, the residual, and one or both of their cotangents -> G_A^T if it is wanted, G_B.
// The options are those of `solve`. torch_fullqr/_rules/least_squares.py is the reference.
template <class Team>
FULLQR_FN void solve_pullback_kernel(Team& team, const SolvePullbackCall& call) {
  using R = RealOf<typename Team::Element>;
  const Index m = call.residual.rows, n = call.X.rows, s = call.X.cols;
  const bool adjoint = call.adjoint;
  auto Q_in = team.input(call.Q), T_in = team.input(call.T), Z_in = team.input(call.Z);
  auto X_in = team.input(call.X), residual_in = team.input(call.residual);
  auto G_X_in = team.input(call.G_X), G_residual_in = team.input(call.G_residual);
  auto G_A_out = team.output(call.G_A_transposed), G_B_out = team.output(call.G_B);
  Solver<Team> solve(team, call.T.rows, s);
  // G_A is left right^H.
  const auto left = team.matrix(m, 3 * s), right = team.matrix(n, 3 * s);
  const auto G_B = left.columns(0, s), outside = left.columns(s, s);
  const auto X = right.columns(0, s), in_null_space = right.columns(2 * s, s);
  const R one = constant<R>(1);
  while (team.next()) {
    const auto Q = team.read(Q_in), Z = team.read(Z_in);
    solve.set(team.read(T_in), call.like_size);
    const auto huge = solve.unit > constant<R>(1 / sqrt(sqrt(tiny<R>)));
    const R lift = select(huge, solve.unit, one);
    if (G_X_in) {
      team.copy(in_null_space, team.read(G_X_in));
      solve(G_B, in_null_space, Z, Q, !adjoint, bool(G_A_out));
    } else {
      fill(team, G_B, 0);
    }
    if (G_A_out || G_residual_in) {
      team.copy(outside, G_B.view());
      if (G_residual_in) scaled(team, outside, team.read(G_residual_in), -one, true);
      if (any(huge)) scaled(team, outside, outside.view(), lift);
      solve(right.columns(s, s), outside, Q, Z, adjoint, bool(G_residual_in));
      if (G_residual_in) scaled(team, G_B, outside.view(), -reciprocal(lift), true);
    }
    team.copy(team.target(G_B_out), G_B.view());
    team.flush(G_B_out);
    if (!G_A_out) continue;
    const auto given = team.read(X_in);
    if (G_X_in) {
      // A^+H X has the square of the least pivot as a divisor, and could overflow where it is to
      // be multiplied by zero.
      scaled(team, X, given, solve.unit);
      solve(left.columns(2 * s, s), X, Z, Q, !adjoint, false);
      scaled(team, in_null_space, in_null_space.view(), reciprocal(solve.unit));
    }
    scaled(team, X, given, -one);
    team.copy(outside, team.read(residual_in));
    if (any(huge)) scaled(team, outside, outside.view(), reciprocal(lift));
    const Index terms = G_X_in ? 3 * s : 2 * s;
    team.multiply(team.target(G_A_out), Update::assign,
                  right.columns(0, terms).adjoint().transposed(),
                  left.columns(0, terms).view().transposed());
    team.flush(G_A_out);
  }
}

}  // namespace fullqr::FULLQR_TARGET
