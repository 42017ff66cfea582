// Forward and second derivatives of products with reflectors. The formulas are in
// docs/derivatives.md, and torch_fullqr/_rules/reflectors.py is the reference.
#pragma once

#include "kernels/householder.h"

namespace fullqr::FULLQR_TARGET {

// Y, T and S = strict_upper(Y^H Y), along a tangent.
template <class Team>
class MovingReflectors {
  using E = typename Team::Element;

 public:
  // For a matrix C: [dV; V] with V = T Y^H C, and P = Y^H C - S V with its tangent.
  struct Side {
    Matrix<E> both, dV, V, P, dP;
  };

  const Matrix<E> both, Y, dY;  // [Y, dY], and its halves

  FULLQR_FN MovingReflectors(Team& team, Index m, Index k)
      : both(team.matrix(m, 2 * k)),
        Y(both.columns(0, k)),
        dY(both.columns(k, k)),
        team_(team),
        T_(team.matrix(k, k)),
        S_(team.matrix(k, k)),
        dS_(team.matrix(k, k)) {}

  FULLQR_FN Side side(Index s) const {
    const Index k = Y.cols;
    const Matrix<E> Vs = team_.matrix(2 * k, s);
    return {Vs, Vs.block(0, 0, k, s), Vs.block(k, 0, k, s), team_.matrix(k, s), team_.matrix(k, s)};
  }

  FULLQR_OUTLINED void set(View<E> packed, View<E> tau, View<E> dpacked, View<E> dtau) {
    dtau_ = dtau;
    unpack_reflectors(team_, Y, packed);
    team_.copy(dY, dpacked.block(0, 0, Y.rows, Y.cols), Part::strict_lower());
    wy_factor(team_, T_, S_, Y, tau);
    team_.multiply(dS_, Update::assign, Y.lower().adjoint(), dY.lower(), Shape::upper);
    team_.multiply(dS_, Update::add, dY.lower().adjoint(), Y.lower(), Shape::upper);
    for (const Matrix<E>& U : {S_, dS_}) team_.copy(U, U.view(), Part::strict_upper());
  }

  // An absent C is the identity's leading columns, and an absent dC is zero. With `adjoint`, the
  // adjoints of T and S take their place.
  FULLQR_OUTLINED void follow(const Side& x, View<E> C, View<E> dC, bool adjoint) const {
    const auto times = [&](Matrix<E> X, Update update, Matrix<E> U, Matrix<E> B) {
      if (adjoint) return team_.multiply(X, update, U.upper().adjoint(), B);
      team_.multiply(X, update, U.upper(), B);
    };
    const auto coordinates = [&](Matrix<E> X, Matrix<E> of) {
      if (C.data) return team_.multiply(X, Update::assign, of.lower().adjoint(), C);
      team_.copy(X, of.block(0, 0, X.cols, X.rows).adjoint());
    };
    coordinates(x.P, Y);
    times(x.V, Update::assign, T_, x.P);
    times(x.P, Update::subtract, S_, x.V);
    coordinates(x.dP, dY);
    if (dC.data) team_.multiply(x.dP, Update::add, Y.lower().adjoint(), dC);
    times(x.dP, Update::subtract, dS_, x.V);
    // V = diag(tau) P, and so dV = w + T (dP - S w) for w = diag(dtau) P.
    team_.each(x.P.rows, x.P.cols, [=, dtau = dtau_](Index i, Index j) {
      x.dV(i, j) = (adjoint ? conj(dtau(i, 0)) : dtau(i, 0)) * x.P(i, j);
    });
    times(x.dP, Update::subtract, S_, x.dV);
    times(x.dV, Update::add, T_, x.dP);
  }

  // Finishes dP, which only a second derivative needs. W is workspace of its size.
  FULLQR_FN void finish(const Side& x, Matrix<E> W, bool adjoint) const {
    if (adjoint) {
      team_.multiply(W, Update::assign, T_.upper().adjoint(), x.dP);
      return team_.multiply(x.dP, Update::subtract, S_.upper().adjoint(), W);
    }
    team_.multiply(W, Update::assign, T_.upper(), x.dP);
    team_.multiply(x.dP, Update::subtract, S_.upper(), W);
  }

 private:
  Team& team_;
  Matrix<E> T_, S_, dS_;
  View<E> dtau_{};
};

// packed, tau, C (optional), dpacked, dtau, dC (optional) -> dX. The option is that of `reflect`.
template <class Team>
FULLQR_FN void reflect_pushforward_kernel(Team& team, const ReflectPushforwardCall& call) {
  auto packed_in = team.input(call.packed), tau_in = team.input(call.tau);
  auto C_in = team.input(call.C), dpacked_in = team.input(call.dpacked);
  auto dtau_in = team.input(call.dtau), dC_in = team.input(call.dC);
  auto dX_out = team.output(call.dX);
  MovingReflectors<Team> Q(team, call.packed.rows, call.tau.rows);
  const auto x = Q.side(call.dX.cols);
  while (team.next()) {
    const auto dC = team.read(dC_in);
    const auto dX = team.target(dX_out);
    Q.set(team.read(packed_in), team.read(tau_in), team.read(dpacked_in), team.read(dtau_in));
    Q.follow(x, team.read(C_in), dC, call.adjoint);
    if (dC_in) team.copy(dX, dC);
    team.multiply(dX, dC_in ? Update::subtract : Update::negate, Q.both, x.both);
    team.flush(dX_out);
  }
}

// packed, tau, C (optional), G_X, dpacked, dtau, dC (optional) -> the tangents of what
// `reflect_pullback` gives, at a fixed G_X. The option is that of `reflect`.
template <class Team>
FULLQR_FN void reflect_curvature_kernel(Team& team, const ReflectCurvatureCall& call) {
  const Index k = call.tau.rows, s = call.G.cols;
  const bool adjoint = call.adjoint;
  auto packed_in = team.input(call.packed), tau_in = team.input(call.tau);
  auto C_in = team.input(call.C), G_in = team.input(call.G);
  auto dpacked_in = team.input(call.dpacked), dtau_in = team.input(call.dtau);
  auto dC_in = team.input(call.dC);
  auto H_packed_out = team.output(call.H_packed), H_tau_out = team.output(call.H_tau);
  auto H_C_out = team.output(call.H_C);
  MovingReflectors<Team> Q(team, call.packed.rows, k);
  const auto c = Q.side(s), g = Q.side(s);
  // For the reflectors, Q^H C with cotangent G is the same as Q G with cotangent C.
  const auto &right = adjoint ? g : c, &left = adjoint ? c : g;
  const auto W = team.matrix(k, s), X = team.matrix(k, k), S = team.matrix(k, k);
  while (team.next()) {
    const auto C = team.read(C_in), G = team.read(G_in), dC = team.read(dC_in);
    const auto H_packed = team.target(H_packed_out), H_Y = H_packed.columns(0, k);
    const auto H_tau = team.target(H_tau_out);
    Q.set(team.read(packed_in), team.read(tau_in), team.read(dpacked_in), team.read(dtau_in));
    Q.follow(c, C, dC, adjoint);
    Q.finish(c, W, adjoint);
    Q.follow(g, G, {}, !adjoint);
    Q.finish(g, W, !adjoint);

    fill(team, H_tau, 0);
    for (Index j = 0; j < s; ++j) {
      team.each(k, 1, [=](Index i, Index) {
        H_tau[i] =
            H_tau[i] - left.dP(i, j) * conj(right.P(i, j)) - left.P(i, j) * conj(right.dP(i, j));
      });
    }
    team.flush(H_tau_out);

    team.multiply(X, Update::assign, left.V, right.V.adjoint(), Shape::upper);
    mirror_strict_upper(team, S, X);
    team.multiply(H_Y, Update::assign, Q.dY.lower(), S);
    team.multiply(X, Update::assign, left.dV, right.V.adjoint(), Shape::upper);
    team.multiply(X, Update::add, left.V, right.dV.adjoint(), Shape::upper);
    mirror_strict_upper(team, S, X);
    team.multiply(H_Y, Update::add, Q.Y.lower(), S);
    team.multiply(H_Y, Update::subtract, G, c.dV.adjoint());
    if (dC_in) team.multiply(H_Y, Update::subtract, dC, g.V.adjoint());
    if (C_in) {
      team.multiply(H_Y, Update::subtract, C, g.dV.adjoint());
    } else {
      team.each(s, k, [=](Index i, Index j) { H_Y(i, j) = H_Y(i, j) - conj(g.dV(j, i)); });
    }
    keep_strict_lower(team, H_Y);
    fill(team, H_packed.columns(k, H_packed.cols - k), 0);
    team.flush(H_packed_out);

    if (!H_C_out) continue;
    team.multiply(team.target(H_C_out), Update::negate, Q.both, g.both);
    team.flush(H_C_out);
  }
}

}  // namespace fullqr::FULLQR_TARGET
