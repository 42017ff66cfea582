// Least squares from a complete orthogonal decomposition.
#pragma once

#include "kernels/tall_qr.h"

namespace fullqr::FULLQR_TARGET {

// Solves with Q T Z^H, or with Q T^H Z^H. T is upper triangular with a real diagonal.
template <class Team>
class Solver {
  using E = typename Team::Element;
  using R = RealOf<E>;

 public:
  R unit{};  // the least pivot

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
    unit = least;
    apart_ = least * constant<R>(like_size) < largest;
    invert_diagonal(team_, inverse_, T_ = T);
  }

  // X = Z T^-1 Q^H B, or the same with T^H. With `project`, B becomes B - Q Q^H B.
  FULLQR_OUTLINED void operator()(Matrix<E> X, Matrix<E> B, View<E> Q, View<E> Z, bool adjoint,
                                  bool project = true) const {
    const Matrix<E> V = V_.block(0, 0, B.cols, V_.cols), W = W_.block(0, 0, B.cols, W_.cols);
    const auto apart = apart_;
    team_.multiply(W, Update::assign, B.adjoint(), Q);
    if (project) team_.multiply(B, Update::subtract, Q, W.adjoint());
    if (project && any(apart)) {
      team_.multiply(V, Update::assign, B.adjoint(), Q);
      if constexpr (has_lanes<E>) {
        team_.each(V.rows, V.cols,
                   [=](Index i, Index j) { V(i, j) = select(apart, V(i, j), E{}); });
      }
      team_.multiply(B, Update::subtract, Q, V.adjoint());
    }
    divide(team_, W, T_, inverse_, !adjoint);
    team_.multiply(X, Update::assign, Z, W.adjoint());
  }

 private:
  Team& team_;
  Matrix<E> V_, W_, inverse_;
  View<E> T_{};
  MaskOf<E> apart_{};
};

// With `adjoint`, T^H takes the place of T.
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

}  // namespace fullqr::FULLQR_TARGET
