// Every solver at full rank, as one Hermitian system (docs/derivatives.md):
//
//     r + A x = b,     A^H r + B^H l = g,     B x = d
//
// A is m x n and B is p x n, with n - p <= m and p <= n. The backward pass solves the same system.
#pragma once

#include "kernels/proof.h"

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

  // Takes up a factorization that was stored in that layout.
  FULLQR_OUTLINED void load(View<E> factors) {
    each_part([&](Matrix<E> part, Index i, Index j, bool adjoint) {
      if (adjoint) return team_.copy(part, factors.block(i, j, part.cols, part.rows).adjoint());
      team_.copy(part, factors.block(i, j, part.rows, part.cols));
    });
    constraints.prepare();
    objective.prepare();
  }

  // Where the rank is not `proven`, the factors become those of an identity. The results there are
  // not used, and this keeps their derivatives finite.
  FULLQR_OUTLINED void neutralize(MaskOf<E> proven) {
    each_part([&](Matrix<E> part, Index, Index, bool) {
      const E diagonal =
          constant<E>(part.data == constraints.R.data || part.data == objective.R.data);
      team_.each(part.rows, part.cols, [=](Index i, Index j) {
        part(i, j) = select(proven, part(i, j), select(i == j, diagonal, E{}));
      });
    });
    constraints.prepare();
    objective.prepare();
  }

 private:
  Team& team_;
  Matrix<E> y1_, y2_;
};

// Fills C with the columns of an input from `first` on, and with zeros where that is absent.
template <class Team, class E>
FULLQR_FN void take_sides(Team& team, Matrix<E> C, View<E> source, Index first) {
  const Index rows = source.data ? source.rows : 0;
  if (rows) team.copy(C.block(0, 0, rows, C.cols), source.block(0, first, rows, C.cols));
  if (rows < C.rows) fill(team, C.block(rows, 0, C.rows - rows, C.cols), 0);
}

template <class Team, class Output, class E>
FULLQR_FN void give_sides(Team& team, const Output& port, Matrix<E> C, Index first) {
  if (port) team.copy(team.target(port).columns(first, C.cols), C.view());
}

// Writes the squared norms of C's columns to a row, from `first` on.
template <class Team, class E>
FULLQR_FN void give_squares(Team& team, Matrix<E> row, Matrix<E> C, Index first) {
  for (Index j = 0; j < C.cols; ++j) {
    const auto sum = team.sum_squares(C.column(j), constant<RealOf<E>>(1));
    team.each(1, 1, [=](Index, Index) { row(0, first + j) = from_real<E>(sum); });
  }
}

template <class Team, class... Outputs>
FULLQR_FN void flush_present(Team& team, const Outputs&... ports) {
  ((ports ? team.flush(ports) : void()), ...);
}

// A, B, b, g, d, rows -> r, x, l, the squared norms of r (zeros without b), whether the rank is
// proven, the factors. Only A and the proof are needed. Without b and g, g is the identity. `rows`
// is the matrix that A was reduced from, if it was.
// Options: a ProofRule. With constraints, whose unknowns are not scaled, `rtol` must be well above
// rounding, and `noise` is the bound for B with unit rows. Then a damping, and how many unknowns it
// acts on: A gets that many more rows, and r and the factors are not to be had.
template <class Team>
FULLQR_FN void augmented_kernel(Team& team, const AugmentedCall& call) {
  using E = typename Team::Element;
  using Real = RealOf<E>;
  const Index damped = call.damped;
  const Index m = call.A.rows + damped, n = call.A.cols, p = call.B.rows;
  const Index given_sides = max(call.b.cols, call.g.cols), s = given_sides ? given_sides : n;
  const Index width = min(s, +sides_at_once);
  const ProofRule rule = call.rule;
  auto A_in = team.input(call.A), B_in = team.input(call.B);
  auto b_in = team.input(call.b), g_in = team.input(call.g), d_in = team.input(call.d);
  auto rows_in = team.input(call.rows);
  auto r_out = team.output(call.r), x_out = team.output(call.x), l_out = team.output(call.l);
  auto squares_out = team.output(call.squares), proven_out = team.output(call.proven);
  auto factors_out = team.output(call.factors);
  AugmentedSystem<Team> system(team, m, n, p, s);
  FullRankTest<Team> full_rank(team, max(m, call.rows.rows), p ? 0 : n, rule);
  RankProof<Team> of_B(team, p), of_A(team, p ? n - p : 0);
  const auto A = system.A, r = team.matrix(m, width), x = team.matrix(n, width),
             l = team.matrix(p, width);
  const auto T = team.matrix(p, p), V = team.matrix(m, p), W = team.matrix(p, n);
  while (team.next()) {
    const auto given = team.read(A_in);
    take_sides(team, A, given, 0);
    set_diagonal(team, A.block(m - damped, 0, damped, n), call.damping);
    MaskOf<E> proven;
    if (p) {
      const Matrix<E> Y = system.constraints.Y;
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
      proven = (bounds.equilibrated > constant<Real>(rule.noise)) &
               in_range(rule, bounds.least, bounds.column) & in_range(rule, least, size);
    } else {
      system.objective.factor();
      const auto rows = [&] { return rows_in ? team.read(rows_in) : given; };
      proven = full_rank(system.objective, rows);
    }
    write_flag(team, proven_out, proven);
    if (factors_out && any(!proven)) system.neutralize(proven);

    const auto b = team.read(b_in), g = team.read(g_in), d = team.read(d_in);
    for (Index first = 0; first < s; first += width) {
      const Index count = min(width, s - first);
      const Matrix<E> r_ = r.columns(0, count), x_ = x.columns(0, count), l_ = l.columns(0, count);
      take_sides(team, r_, b, first);
      take_sides(team, x_, g, first);
      take_sides(team, l_, d, first);
      if (!given_sides) set_diagonal(team, x_.block(first, 0, count, count), 1);
      system.solve(r_, x_, l_, bool(b_in), g_in || !b_in, bool(r_out));
      give_sides(team, r_out, r_, first);
      give_sides(team, x_out, x_, first);
      give_sides(team, l_out, l_, first);
      if (!squares_out) continue;
      give_squares(team, team.target(squares_out), r_.block(0, 0, b_in ? m : 0, count), first);
    }
    if (factors_out) {
      system.each_part([&](Matrix<E> part, Index i, Index j, bool adjoint) {
        const Matrix<E> factors = team.target(factors_out);
        if (adjoint) return team.copy(factors.block(i, j, part.cols, part.rows), part.adjoint());
        team.copy(factors.block(i, j, part.rows, part.cols), part.view());
      });
    }
    flush_present(team, r_out, x_out, l_out, squares_out, factors_out);
  }
}

// A, b -> R, Q1^H b, and the squared norms of the rest of b: a square problem with the same
// solution. Last, as real numbers, the two RowSizes of A, which is tall or square.
template <class Team>
FULLQR_FN void reduce_kernel(Team& team, const ReduceCall& call) {
  using E = typename Team::Element;
  const Index m = call.A.rows, n = call.A.cols, s = call.b.cols;
  auto A_in = team.input(call.A), b_in = team.input(call.b);
  auto R_out = team.output(call.R), c_out = team.output(call.c);
  auto squares_out = team.output(call.squares);
  TallQR<Team> qr(team, team.matrix(m, n), Sides::few(s, n));
  const auto sides = team.matrix(m, min(s, +sides_at_once));
  const auto sizes = team.reals(m, 1);
  while (team.next()) {
    team.copy(qr.Y, team.read(A_in));
    RowSizes<RealOf<E>> rows;
    rows.include(team, qr.Y, sizes);
    team.template write<ScalarOf<E>>(call.extremes, 0, rows.heaviest, !MaskOf<E>{});
    team.template write<ScalarOf<E>>(call.extremes, 1, rows.lightest, !MaskOf<E>{});
    qr.factor();
    give_sides(team, R_out, qr.R, 0);
    const auto b = team.read(b_in);
    for (Index first = 0; first < s; first += sides.cols) {
      const auto C = sides.columns(0, min(sides.cols, s - first));
      take_sides(team, C, b, first);
      qr.apply(C, true);
      give_sides(team, c_out, C.block(0, 0, n, C.cols), first);
      give_squares(team, team.target(squares_out), C.block(n, 0, m - n, C.cols), first);
    }
    flush_present(team, R_out, c_out, squares_out);
  }
}

}  // namespace fullqr::FULLQR_TARGET
