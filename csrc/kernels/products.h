// Products with arbitrary reflectors, and their backward pass. The formulas are in
// docs/derivatives.md, and torch_fullqr/_rules/reflectors.py is the reference.
#pragma once

#include "kernels/householder.h"

namespace fullqr::FULLQR_TARGET {

// packed, tau -> T.
template <class Team>
FULLQR_FN void wy_factor_kernel(Team& team, const WyFactorCall& call) {
  const Index m = call.packed.rows, k = call.tau.rows;
  auto packed_in = team.input(call.packed), tau_in = team.input(call.tau);
  auto T_out = team.staged_output(call.T);
  const auto Y = team.matrix(m, k), gram = team.matrix(k, k);
  while (team.next()) {
    unpack_reflectors(team, Y, team.read(packed_in));
    wy_factor(team, team.target(T_out), gram, Y, team.read(tau_in));
    team.flush(T_out);
  }
}

// packed, tau, C -> Q C, or Q^H C if the first option is set. Without C: leading columns of Q.
template <class Team>
FULLQR_FN void reflect_kernel(Team& team, const ReflectCall& call) {
  const Index m = call.packed.rows, k = call.tau.rows, s = call.X.cols;
  const bool adjoint = call.adjoint;
  auto packed_in = team.input(call.packed), tau_in = team.input(call.tau);
  auto C_in = team.input(call.C);
  auto X_out = team.output(call.X);
  // Only the top rows have zeros and ones to write out. Long columns are quicker read in place.
  const bool in_place =
      Team::has_panels && !C_in && call.packed.row_stride == 1 && m >= very_long * s;
  const Index top = in_place ? (s + 15) / 16 * 16 : m;  // the rest stays aligned
  const auto Y = team.matrix(top, k), T = team.matrix(k, k), gram = team.matrix(k, k);
  const auto P = team.matrix(k, C_in ? s : 0), V = team.matrix(k, s);
  while (team.next()) {
    const auto X = team.target(X_out);
    const auto packed = team.read(packed_in), rest = packed.block(top, 0, m - top, k);
    unpack_reflectors(team, Y, packed);
    strict_gram(team, gram, Update::assign, Y.lower());
    if (in_place) strict_gram(team, gram, Update::add, rest);
    invert_gram(team, T, gram, team.read(tau_in));
    if (C_in) {
      team.copy(X, team.read(C_in));
      apply_wy(team, X, Y, T, P, V, adjoint, m);
    } else {
      form_q(team, X.block(0, 0, top, s), V, Y, T);
      if (in_place) team.multiply(X.block(top, 0, m - top, s), Update::negate, rest, V.upper());
    }
    team.flush(X_out);
  }
}

// packed, tau, C (optional), G_X -> G_packed, G_tau, G_C. The option is that of `reflect`.
template <class Team>
FULLQR_FN void reflect_pullback_kernel(Team& team, const ReflectPullbackCall& call) {
  using E = typename Team::Element;
  const Index m = call.packed.rows, k = call.tau.rows, s = call.G.cols;
  const bool adjoint = call.adjoint;
  auto packed_in = team.input(call.packed), tau_in = team.input(call.tau);
  // For the reflectors, Q^H C with cotangent G is the same as Q G with cotangent C.
  auto C_in = team.input(adjoint ? call.G : call.C), G_in = team.input(adjoint ? call.C : call.G);
  auto G_packed_out = team.output(call.G_packed), G_tau_out = team.output(call.G_tau);
  auto G_C_out = team.output(call.G_C);
  const auto Y = team.matrix(m, k), T = team.matrix(k, k), S = team.matrix(k, k);
  const auto P = team.matrix(k, s), V = team.matrix(k, s);
  const auto F = team.matrix(k, s), H = team.matrix(k, s);
  while (team.next()) {
    const auto C = team.read(C_in), G = team.read(G_in);
    const auto G_packed = team.target(G_packed_out), G_tau = team.target(G_tau_out);
    const auto G_Y = G_packed.columns(0, k);
    const Shape shape = C_in ? Shape::full : Shape::upper;  // of P and V
    unpack_reflectors(team, Y, team.read(packed_in));
    wy_factor(team, T, S, Y, team.read(tau_in));
    team.copy(S, S.view(), Part::strict_upper());
    if (C_in) {
      team.multiply(P, Update::assign, Y.lower().adjoint(), C);
    } else {
      team.copy(P, Y.block(0, 0, s, k).adjoint());
    }
    team.multiply(F, Update::assign, Y.lower().adjoint(), G);
    team.multiply(V, Update::assign, T.upper(), P.view().with(shape));
    team.multiply(H, Update::assign, T.upper().adjoint(), F);

    team.multiply(P, Update::subtract, S.upper(), V.view().with(shape));
    team.multiply(F, Update::subtract, S.upper().adjoint(), H);
    team.each(k, 1, [=](Index i, Index) { G_tau[i] = E{}; });
    for (Index j = 0; j < s; ++j) {
      team.each(k, 1, [=](Index i, Index) { G_tau[i] = G_tau[i] - F(i, j) * conj(P(i, j)); });
    }
    team.flush(G_tau_out);

    // T is free now, and holds G_S; S becomes G_S + G_S^H.
    team.multiply(T, Update::assign, H, V.view().with(shape).adjoint(), Shape::upper);
    mirror_strict_upper(team, S, T);
    team.multiply(G_Y, Update::assign, Y.lower(), S);
    team.multiply(G_Y, Update::subtract, G, V.view().with(shape).adjoint());
    if (C_in) {
      team.multiply(G_Y, Update::subtract, C, H.adjoint());
    } else {
      team.each(s, k, [=](Index i, Index j) { G_Y(i, j) = G_Y(i, j) - conj(H(j, i)); });
    }
    keep_strict_lower(team, G_Y);
    fill(team, G_packed.columns(k, G_packed.cols - k), 0);
    team.flush(G_packed_out);

    if (!G_C_out) continue;
    const auto G_C = team.target(G_C_out);
    team.copy(G_C, adjoint ? C : G);
    team.multiply(G_C, Update::subtract, Y.lower(), adjoint ? V : H);
    team.flush(G_C_out);
  }
}

// B U^-1 for a triangular U. With `unit` its diagonal is taken for ones.
template <class Team>
FULLQR_FN void substitute_kernel(Team& team, const SubstituteCall& call) {
  using E = typename Team::Element;
  const bool lower = call.lower, unit = call.unit;
  auto B_in = team.input(call.B), U_in = team.input(call.U);
  auto X_out = team.staged_output(call.X);
  const auto inverse = team.matrix(call.U.rows, 1);
  while (team.next()) {
    const auto U = team.read(U_in);
    const auto X = team.target(X_out);
    team.copy(X, team.read(B_in));
    team.each(inverse.rows, 1, [=](Index i, Index) {
      const auto scale = reciprocal(magnitude(U(i, i)));
      inverse[i] = unit ? constant<E>(1) : reciprocal(U(i, i) * scale) * scale;
    });
    lower ? solve_lower(team, X, U, inverse.view()) : team.solve(X, U, inverse.view(), Shape::full);
    team.flush(X_out);
  }
}

// A, B -> A B.
template <class Team>
FULLQR_FN void matmul_kernel(Team& team, const MatmulCall& call) {
  auto A_in = team.input(call.A), B_in = team.input(call.B);
  auto C_out = team.output(call.C);
  while (team.next()) {
    const auto A = team.read(A_in), B = team.read(B_in);
    team.multiply(team.target(C_out), Update::assign, A, B);
    team.flush(C_out);
  }
}

}  // namespace fullqr::FULLQR_TARGET
