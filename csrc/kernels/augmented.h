// Every solver of a regular problem, as one Hermitian system (docs/derivatives.md):
//
//     r + A x = b,     A^H r + B^H l = g,     B x = d
//
// A is m x n and B is p x n, with n - p <= m and p <= n. The backward pass solves the same system.
#pragma once

#include "kernels/regular.h"
#include "kernels/sides.h"

namespace fullqr::FULLQR_TARGET {

// B^H = Q_B R_B, and A Q_B = [A1, Q R].
template <class Team>
class AugmentedSystem {
  using E = typename Team::Element;

 public:
  const Matrix<E> A;
  TallQR<Team> constraints, objective;

  FULLQR_FN AugmentedSystem(Team& team, Index m, Index n, Index p, Index s)
      : A(team.matrix(m, n)),
        constraints(team, team.matrix(n, p), Sides::few(s, p)),
        objective(team, A.columns(p, n - p), Sides::few(s, n - p)),
        team_(team),
        y1_(team.matrix(min(s, +sides_at_once), p)),
        y2_(team.matrix(min(s, +sides_at_once), n - p)) {}

  // In place: b becomes r, g becomes x, and d becomes l. They are whole workspace columns. Without
  // `multipliers`, r is left as Q^H r and l is not computed.
  FULLQR_OUTLINED void solve(Matrix<E> r, Matrix<E> x, Matrix<E> l, bool has_b, bool has_g,
                             bool multipliers) const {
    const Index p = l.rows, q = x.rows - p, s = x.cols;
    // The adjoints of the two parts of Q_B^H x.
    const Matrix<E> y1 = y1_.block(0, 0, s, p), y2 = y2_.block(0, 0, s, q);
    const Matrix<E> A1 = A.columns(0, p), x1 = x.block(0, 0, p, s), x2 = x.block(p, 0, q, s);
    if (p) {
      if (has_g) constraints.apply(x, true);
      team_.copy(y1, l.adjoint());
      constraints.divide(y1, false);
      team_.multiply(r, Update::subtract, A1, y1.adjoint());
      team_.copy(l, x1.view());
      team_.copy(x1, y1.adjoint());
    }
    if (has_b) objective.apply(r, true);
    team_.copy(y2, x2.adjoint());
    if (has_g) objective.divide(y2, false);
    team_.each(q, s, [=](Index i, Index j) {
      const E in_range = y2(j, i);
      y2(j, i) = conj(r(i, j)) - in_range;
      r(i, j) = conj(in_range);
    });
    objective.divide(y2, true);
    team_.copy(x2, y2.adjoint());
    constraints.apply(x, false);
    if (!multipliers) return;
    objective.apply(r, false);
    if (!p) return;
    team_.copy(y1, l.adjoint());
    team_.multiply(y1, Update::subtract, r.adjoint(), A1);
    constraints.divide(y1, true);
    team_.copy(l, y1.adjoint());
  }

  // Calls f(part, row, column) for the parts of the factorization, with their places in a matrix of
  // (m + max(p, n - p) + p + 1) x n.
  template <class F>
  FULLQR_FN void each_part(F f) const {
    const Index m = A.rows, n = A.cols, p = constraints.Y.cols, last = m + max(p, n - p);
    f(A, 0, 0, false);
    f(constraints.R, m, 0, false);
    f(objective.R, m, p, false);
    f(constraints.tau, last, 0, true);
    f(objective.tau, last, p, true);
    f(constraints.Y, last + 1, 0, true);
  }

  // The part of an operand that has them. The factors of `least_squares` go on below it.
  static FULLQR_FN Operand stored(const Operand& factors, Index m, Index n, Index p) {
    return leading(factors, m + max(p, n - p) + p + 1, n);
  }

  // Takes up a factorization that was stored in that layout.
  FULLQR_OUTLINED void load(View<E> factors) {
    each_part([&](Matrix<E> part, Index i, Index j, bool adjoint) {
      if (adjoint) return team_.copy(part, factors.block(i, j, part.cols, part.rows).adjoint());
      team_.copy(part, factors.block(i, j, part.rows, part.cols));
    });
    constraints.prepare();
    objective.prepare();
  }

 private:
  Team& team_;
  Matrix<E> y1_, y2_;
};

// The solution, the squared norms of r, and whether the problem is regular; if not, the rest means
// nothing. The unknowns are not scaled, so the rule's `rtol` must be well above rounding, and its
// `noise` is the bound for B with unit rows.
template <class Team>
FULLQR_FN void augmented_kernel(Team& team, const AugmentedCall& call) {
  using E = typename Team::Element;
  using Real = RealOf<E>;
  const Index m = call.A.rows, n = call.A.cols, p = call.B.rows, s = call.x.cols;
  const Index width = min(s, +sides_at_once);
  const Regularity rule = call.rule;
  auto A_in = team.input(call.A), B_in = team.input(call.B);
  auto b_in = team.input(call.b), g_in = team.input(call.g), d_in = team.input(call.d);
  auto r_out = team.output(call.r), x_out = team.output(call.x), l_out = team.output(call.l);
  auto squares_out = team.output(call.squares), regular_out = team.output(call.regular);
  auto factors_out = team.output(call.factors);
  AugmentedSystem<Team> system(team, m, n, p, s);
  SingularValues<Team> of_B(team, p), of_A(team, n - p);
  const auto A = system.A, Y = system.constraints.Y;
  const auto r = team.matrix(m, width), x = team.matrix(n, width), l = team.matrix(p, width);
  const auto T = team.matrix(p, p), V = team.matrix(m, p), W = team.matrix(p, n);
  while (team.next()) {
    team.copy(A, team.read(A_in));
    team.copy(Y, team.read(B_in).adjoint());
    system.constraints.factor();
    Real size{};
    for (Index j = 0; j < n; ++j) size = max(size, norm(team, A.column(j)));
    wy_factor(team, T, W.columns(0, p), Y, system.constraints.tau.view());
    team.multiply(W, Update::assign, T.upper(), Y.lower().adjoint());
    team.multiply(V, Update::assign, A, Y.lower());
    team.multiply(A, Update::subtract, V, W.upper());
    system.objective.factor();
    const auto bounds = of_B(system.constraints);
    const Real least = of_A(system.objective).least - size * constant<Real>(rule.rtol);
    MaskOf<E> regular = (bounds.equilibrated > constant<Real>(rule.noise)) &
                        (bounds.shortest >= bounds.column * constant<Real>(rule.negligible)) &
                        in_range(rule, bounds.least, bounds.column) & in_range(rule, least, size);

    const auto b = team.read(b_in), g = team.read(g_in), d = team.read(d_in);
    for (Index first = 0; first < s; first += width) {
      const Index count = min(width, s - first);
      const Matrix<E> r_ = r.columns(0, count), x_ = x.columns(0, count), l_ = l.columns(0, count);
      take_sides(team, r_, b, first);
      take_sides(team, x_, g, first);
      take_sides(team, l_, d, first);
      for (const Matrix<E>& side : {r_, x_, l_}) {
        regular = regular & !(safe_scale(team, side) < constant<Real>(1));
      }
      system.solve(r_, x_, l_, bool(b_in), bool(g_in), bool(r_out));
      give_sides(team, r_out, r_, first);
      give_sides(team, x_out, x_, first);
      give_sides(team, l_out, l_, first);
      give_squares(team, team.target(squares_out), r_.block(0, 0, b_in ? m : 0, count), first);
    }
    write_flag(team, regular_out, regular);
    if (factors_out) {
      const Matrix<E> factors = team.target(factors_out);
      fill(team, factors.block(m, 0, max(p, n - p), n), 0);
      system.each_part([&](Matrix<E> part, Index i, Index j, bool adjoint) {
        if (adjoint) return team.copy(factors.block(i, j, part.cols, part.rows), part.adjoint());
        team.copy(factors.block(i, j, part.rows, part.cols), part.view());
      });
    }
    flush_present(team, r_out, x_out, l_out, squares_out, factors_out);
  }
}

}  // namespace fullqr::FULLQR_TARGET
