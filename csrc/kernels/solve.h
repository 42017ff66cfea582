// Least squares from a complete orthogonal decomposition.
#pragma once

#include "kernels/householder.h"

namespace fullqr::FULLQR_TARGET {

// Q, T, Z, B -> Z T^-1 Q^H B, and B - Q Q^H B. T is upper triangular with a real diagonal. If the
// first option is set, T^H takes its place. Pivots further apart than the second may come from
// heavy rows, whose residuals are far below their rounding errors until they are projected again.
template <class Team>
FULLQR_FN void solve_kernel(Team& team, const Call& call) {
  using E = typename Team::Element;
  using R = RealOf<E>;
  const Operand* operands = call.operands;
  const Index k = operands[1].rows, s = operands[3].cols;
  auto Q_in = team.input(operands[0]), T_in = team.input(operands[1]);
  auto Z_in = team.input(operands[2]), B_in = team.input(operands[3]);
  auto X_out = team.output(operands[4]), residual_out = team.output(operands[5]);
  const auto V = team.matrix(s, k), W = team.matrix(s, k),
             inverse = team.matrix(k, 1);  // W is (Q^H B)^H
  while (team.next()) {
    const auto Q = team.read(Q_in), T = team.read(T_in), Z = team.read(Z_in);
    const auto residual = team.target(residual_out);
    team.copy(residual, team.read(B_in));
    team.multiply(W, Update::assign, residual.adjoint(), Q);
    team.multiply(residual, Update::subtract, Q, W.adjoint());
    R least = abs(real(T(0, 0))), largest = least;
    for (Index i = 1; i < k; ++i) {
      least = min(least, abs(real(T(i, i))));
      largest = max(largest, abs(real(T(i, i))));
    }
    if (const auto apart = least * constant<R>(call.options[1]) < largest; any(apart)) {
      team.multiply(V, Update::assign, residual.adjoint(), Q);
      team.each(s, k, [=](Index i, Index j) { V(i, j) = select(apart, V(i, j), E{}); });
      team.multiply(residual, Update::subtract, Q, V.adjoint());
    }
    team.flush(residual_out);
    team.each(k, 1, [=](Index i, Index) { inverse[i] = from_real<E>(reciprocal(real(T(i, i)))); });
    if (call.options[0] != 0) {
      team.solve(W, T, inverse.view(), Shape::full);
    } else {
      solve_lower(team, W, T.adjoint(), inverse.view());
    }
    team.multiply(team.target(X_out), Update::assign, Z, W.adjoint());
    team.flush(X_out);
  }
}

}  // namespace fullqr::FULLQR_TARGET
