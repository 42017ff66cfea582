// Forward and second derivatives of `qr` and `geqrf`, for matrices without a weak pivot. The
// formulas are in docs/derivatives.md, and torch_fullqr/_rules/qr.py is the reference.
#pragma once

#include "kernels/factor_pullback.h"

namespace fullqr::FULLQR_TARGET {

// With C = dA1 R1^-1, splits M = Q1^H C into a skew Omega and an upper triangular V.
template <class Team>
class ThinPushforward {
  using E = typename Team::Element;

 public:
  const Matrix<E> C, M, Omega, V, inverse;

  FULLQR_FN ThinPushforward(Team& team, Index m, Index k)
      : C(team.matrix(m, k)),
        M(team.matrix(k, k)),
        Omega(team.matrix(k, k)),
        V(team.matrix(k, k)),
        inverse(team.matrix(k, 1)),
        team_(team) {}

  FULLQR_OUTLINED void set(View<E> Q1, View<E> R, View<E> dA) const {
    const Index k = C.cols;
    invert_diagonal(team_, inverse, R);
    team_.copy(C, dA.block(0, 0, C.rows, k));
    divide(team_, C, R.block(0, 0, k, k), inverse, false);
    team_.multiply(M, Update::assign, Q1.adjoint(), C);
    team_.copy(V, M.adjoint());
    team_.each(k, k, [M = M, V = V, Omega = Omega](Index i, Index j) {
      Omega(i, j) = -V(i, j);
      V(i, j) = V(i, j) + M(i, j);
    });
    team_.copy(Omega, M.view(), Part::strict_lower().only());
    keep_upper(team_, V);
    team_.each(k, 1, [M = M, V = V, Omega = Omega](Index i, Index) {
      V(i, i) = from_real<E>(real(M(i, i)));
      Omega(i, i) = M(i, i) - V(i, i);
    });
  }

  FULLQR_OUTLINED void of_q(Matrix<E> dQ1, View<E> Q1) const {
    if (C.rows == C.cols) return team_.multiply(dQ1, Update::assign, Q1, Omega);
    team_.copy(dQ1, C.view());
    team_.multiply(dQ1, Update::subtract, Q1, V.upper());
  }

  // dR has k rows.
  FULLQR_OUTLINED void of_r(Matrix<E> dR, View<E> Q1, View<E> R, View<E> dA) const {
    const Index k = C.cols, rest = R.cols - k;
    team_.multiply(dR.columns(0, k), Update::assign, V.upper(), R.block(0, 0, k, k).upper());
    if (!rest) return;
    team_.multiply(dR.columns(k, rest), Update::assign, Q1.adjoint(), dA.block(0, k, k, rest));
    team_.multiply(dR.columns(k, rest), Update::subtract, Omega, R.block(0, k, k, rest));
  }

 private:
  Team& team_;
};

// The tangents of Y U = I - Q1. X comes as dQ1 and leaves as dY, with dU on and above its diagonal.
// Y and U have their zeros written out, and F and W are k x k workspace.
template <class Team, class E>
FULLQR_OUTLINED void lu_pushforward(Team& team, Matrix<E> X, Matrix<E> Y, Matrix<E> U,
                                    View<E> inverse, Matrix<E> F, Matrix<E> W) {
  const Index k = X.cols;
  const Matrix<E> X1 = X.block(0, 0, k, k);
  team.each(X.rows, k, [=](Index i, Index j) { X(i, j) = -X(i, j); });
  team.solve(X, U.view(), inverse, Shape::full);
  team.copy(W, X1.adjoint());
  team.solve(W, Y.block(0, 0, k, k).adjoint(), View<E>{}, Shape::full);
  team.copy(F, W.adjoint(), Part::upper());
  team.multiply(X, Update::subtract, Y.lower(), F.upper());
  team.multiply(W, Update::assign, F.upper(), U.upper(), Shape::upper);
  team.copy(X1, W.view(), Part::upper().only());
}

// Q (k or m columns), R, LU, dA -> dQ, dR, dLU (optional).
template <class Team>
FULLQR_FN void qr_pushforward_kernel(Team& team, const QrPushforwardCall& call) {
  const Index m = call.Q.rows, n = call.R.cols, k = min(m, n), p = call.Q.cols - k;
  auto Q1_in = team.input(leading(call.Q, m, k)), R_in = team.input(leading(call.R, k, n));
  auto LU_in = team.input(call.LU), dA_in = team.input(call.dA);
  auto dQ_out = team.output(call.dQ), dR_out = team.output(call.dR);
  auto dLU_out = team.output(call.dLU);
  ThinPushforward<Team> thin(team, m, k);
  // dQ2 = -[-N, dQ1] [dZ, Z D]^H, as one product.
  const auto left = team.matrix(p ? m : 0, 2 * k), right = team.matrix(p, 2 * k);
  const auto dQ1 = left.columns(k, k), dZ = right.columns(0, k);
  const auto Y1 = team.matrix(call.dLU.rows, k), U = team.matrix(call.dLU.rows, k);
  Complement<Team> complement(team, right.columns(k, k));
  while (team.next()) {
    const auto Q1 = team.read(Q1_in), R = team.read(R_in), dA = team.read(dA_in);
    const auto dQ = team.target(dQ_out), dR = team.target(dR_out);
    thin.set(Q1, R, dA);
    thin.of_r(dR.block(0, 0, k, n), Q1, R, dA);
    fill(team, dR.block(k, 0, dR.rows - k, n), 0);
    team.flush(dR_out);
    thin.of_q(p ? dQ1 : dQ, Q1);
    if (p) {
      team.copy(dQ.columns(0, k), dQ1.view());
      complement.set(Q1, team.read(LU_in));
      complement.tangent(dZ, dQ1);
      complement.orient(complement.Z);
      team.copy(left.columns(0, k), Q1);
      complement.orient(left.columns(0, k));
      add_identity(team, left.columns(0, k), -1);
      team.multiply(dQ.columns(k, p), Update::negate, left, right.adjoint());
    }
    team.flush(dQ_out);
    if (!dLU_out) continue;
    const auto dLU = dQ1.block(0, 0, k, k);
    unpack_reflectors(team, Y1, complement.factors());
    team.copy(U, complement.factors(), Part::upper());
    lu_pushforward(team, dLU, Y1, U, complement.inverse(), thin.M, thin.Omega);
    team.copy(team.target(dLU_out), dLU.view());
    team.flush(dLU_out);
  }
}

// packed, tau, dA -> dpacked, dtau.
template <class Team>
FULLQR_FN void geqrf_pushforward_kernel(Team& team, const GeqrfPushforwardCall& call) {
  const Index m = call.packed.rows, n = call.packed.cols, k = min(m, n);
  auto packed_in = team.input(call.packed), tau_in = team.input(call.tau);
  auto dA_in = team.input(call.dA);
  auto dpacked_out = team.staged_output(call.dpacked), dtau_out = team.output(call.dtau);
  const Expanded<Team> parts(team, m, n, k);
  const ThinPushforward<Team> thin(team, m, k);
  const auto dR = team.matrix(k, n);
  while (team.next()) {
    const auto dA = team.read(dA_in), Q1 = parts.Q1.view(), R = parts.R.view();
    const auto dpacked = team.target(dpacked_out), dtau = team.target(dtau_out);
    parts.set(team, team.read(packed_in), team.read(tau_in));
    thin.set(Q1, R, dA);
    thin.of_r(dR, Q1, R, dA);
    thin.of_q(dpacked.columns(0, k), Q1);
    lu_pushforward(team, dpacked.columns(0, k), parts.Y, parts.U, parts.inverse.view(), thin.M,
                   thin.Omega);
    team.each(k, 1, [=](Index i, Index) { dtau[i] = dpacked(i, i); });
    team.copy(dpacked.block(0, 0, k, n), dR.view(), Part::upper().only());
    team.flush(dpacked_out);
    team.flush(dtau_out);
  }
}

// Q (k or m columns), R, LU, G_Q (optional), G_R (optional), dA -> the gradients by Q and R of
// <G_Q, dQ> + <G_R, dR>. Their pullback is the Hessian times dA.
template <class Team>
FULLQR_FN void qr_curvature_kernel(Team& team, const QrCurvatureCall& call) {
  const Index m = call.Q.rows, n = call.R.cols, k = min(m, n), p = call.Q.cols - k;
  auto Q1_in = team.input(leading(call.Q, m, k)), R_in = team.input(leading(call.R, k, n));
  auto LU_in = team.input(call.LU), G_Q_in = team.input(call.G_Q);
  auto G_R_in = team.input(leading(call.G_R, k, n)), dA_in = team.input(call.dA);
  auto H_Q_out = team.output(call.H_Q), H_R_out = team.output(call.H_R);
  const ThinPushforward<Team> thin(team, m, k);
  Complement<Team> complement(team, k, p);
  const auto G = team.matrix(m, k), G_R = team.matrix(k, n), dQ1 = team.matrix(p ? m : 0, k);
  const auto dZ = team.matrix(p, k), J = team.matrix(p, k);
  const auto X = team.matrix(k, k), S = team.matrix(k, k);
  while (team.next()) {
    const auto Q1 = team.read(Q1_in), R = team.read(R_in), dA = team.read(dA_in);
    const auto G_Q = team.read(G_Q_in), R1 = R.block(0, 0, k, k);
    const auto H_Q = team.target(H_Q_out), H_Q1 = H_Q.columns(0, k);
    const auto H_R = team.target(H_R_out), H_R1 = H_R.block(0, 0, k, n);
    const bool complete = p && G_Q_in;
    thin.set(Q1, R, dA);
    G_Q_in ? team.copy(G, G_Q.block(0, 0, m, k)) : fill(team, G, 0);
    G_R_in ? team.copy(G_R, team.read(G_R_in), Part::upper()) : fill(team, G_R, 0);
    if (complete) {
      complement.set(Q1, team.read(LU_in));
      complement.pullback(G, G_Q.block(0, k, m, p));
    }

    if (m > k) {
      team.multiply(X, Update::negate, Q1.adjoint(), G, Shape::upper);
      if (G_R_in) team.multiply(X, Update::add, G_R.upper(), R.upper().adjoint(), Shape::upper);
      hermitian_part(team, S, X);
      team.multiply(H_Q1, Update::assign, thin.C, S);
      team.multiply(H_Q1, Update::subtract, G, thin.V.upper().adjoint());
      team.multiply(X, Update::negate, thin.C.adjoint(), G, Shape::upper);
      team.multiply(X, Update::subtract, thin.M.adjoint(), S, Shape::upper);
      team.multiply(H_R1, Update::assign, thin.V.upper().adjoint(), G_R.upper());
    } else {
      team.multiply(X, Update::assign, Q1.adjoint(), G);
      if (G_R_in) team.multiply(X, Update::subtract, G_R.upper(), R.upper().adjoint());
      skew_part(team, S, X);
      team.multiply(H_Q1, Update::assign, thin.C, S.lower().adjoint());
      team.multiply(H_Q1, Update::subtract, G, thin.Omega);
      if (G_R_in) team.multiply(H_Q1, Update::add, dA, G_R.upper().adjoint());
      team.multiply(X, Update::negate, thin.M.adjoint(), S.lower(), Shape::upper);
      team.multiply(H_R1, Update::assign, thin.Omega, G_R.upper());
    }
    keep_upper(team, X);
    divide(team, X, R1, thin.inverse, true);
    add(team, H_R1.columns(0, k), X);
    keep_upper(team, H_R1);
    fill(team, H_R.block(k, 0, H_R.rows - k, n), 0);
    team.flush(H_R_out);

    if (complete) {
      const auto G_Q2 = G_Q.block(0, k, m, p);
      thin.of_q(dQ1, Q1);
      complement.tangent(dZ, dQ1);
      team.multiply(J, Update::negate, G_Q2.adjoint(), dQ1);
      complement.orient(J);
      team.multiply(J, Update::add, complement.K, dQ1.block(0, 0, k, k).adjoint());
      complement.divide_by_adjoint(J);
      complement.lift(H_Q1, J);
      team.multiply(H_Q1.block(0, 0, k, k), Update::add, dZ.adjoint(), complement.K);
      complement.orient(dZ);
      team.multiply(H_Q1, Update::subtract, G_Q2, dZ);
    }
    fill(team, H_Q.columns(k, p), 0);
    team.flush(H_Q_out);
  }
}

}  // namespace fullqr::FULLQR_TARGET
