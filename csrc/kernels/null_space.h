// The null space of a wide matrix of full rank, in the basis of
// torch_fullqr/_solvers/null_space.py.
#pragma once

#include "kernels/pivoting.h"
#include "kernels/tall_qr.h"

namespace fullqr::FULLQR_TARGET {

// Row place[i] of `sorted` is row i of `plain`. Copies one way or the other.
template <class Team, class E>
FULLQR_FN void move_rows(Team& team, Matrix<E> sorted, Matrix<E> plain, Matrix<RealOf<E>> place,
                         bool sort) {
  for (Index i = 0; i < plain.rows; ++i) {
    for (Index j = 0; j < plain.rows; ++j) {
      const auto here = place[i] == constant<RealOf<E>>(static_cast<double>(j));
      if (!any(here)) continue;
      team.each(1, plain.cols, [=](Index, Index c) {
        E &to = sort ? sorted(j, c) : plain(i, c), &from = sort ? plain(i, c) : sorted(j, c);
        to = select(here, from, to);
      });
    }
  }
}

// A -> N, and whether the rank is proven. Options: a ProofRule.
template <class Team>
FULLQR_FN void null_space_kernel(Team& team, const Call& call) {
  using E = typename Team::Element;
  using Real = RealOf<E>;
  const Index m = call.operands[0].rows, n = call.operands[0].cols, free = n - m;
  const ProofRule rule{call.options[0], call.options[1], call.options[2], call.options[3]};
  auto A_in = team.input(call.operands[0]);
  auto N_out = team.output(call.operands[1]), proven_out = team.output(call.operands[2]);
  TallQR<Team> qr(team, team.matrix(n, m), 0);
  FullRankTest<Team> full_rank(team, n, m, rule);
  PivotedFactorization<Team> choose(team, n);
  const auto Y = qr.Y, Z = team.matrix(n, m), sorted = team.matrix(n, m), N = team.matrix(n, free);
  const auto T = team.matrix(m, m), W = team.matrix(m, n);
  const auto place = team.reals(n, 1), weights = team.reals(n, 1);
  bool weighed = false;
  while (team.next()) {
    const auto A = team.read(A_in);
    team.copy(Y, A.adjoint());
    qr.factor();
    write_flag(team, proven_out, full_rank(qr, [&] { return A.adjoint(); }));
    wy_factor(team, T, W.columns(0, m), Y, qr.tau.view());
    form_q(team, Z, W.columns(0, m), Y, T);

    // The axes whose projections span the row space come first, each group in its own order.
    team.each(weighed ? 0 : n, 1,
              [=](Index j, Index) { weights[j] = constant<Real>(std::exp(-1.0 * j / n)); });
    weighed = true;
    team.each(m, n, [=](Index i, Index j) { W(i, j) = conj(Z(j, i)) * weights[j]; });
    choose(W, {false, 0, 0, 0, true});
    Real chosen{};
    for (Index i = 0; i < n; ++i) {
      const Real position = constant<Real>(static_cast<double>(i));
      Real is_chosen{};
      for (Index j = 0; j < m; ++j)
        is_chosen = select(choose.origin(j) == position, constant<Real>(1), is_chosen);
      const Real other = constant<Real>(static_cast<double>(m)) + position - chosen;
      team.each(1, 1, [=](Index, Index) { place[i] = select(is_chosen != Real{}, chosen, other); });
      chosen += is_chosen;
    }
    move_rows(team, sorted, Z, place, true);

    team.multiply(Y, Update::assign, sorted, sorted.block(0, 0, m, m).adjoint());
    qr.factor();
    wy_factor(team, T, W.columns(0, m), Y, qr.tau.view());
    team.multiply(W.columns(0, free), Update::assign, T.upper(), Y.block(m, 0, free, m).adjoint());
    team.multiply(N, Update::negate, Y.lower(), W.columns(0, free));
    add_identity(team, N.block(m, 0, free, free));
    move_rows(team, N, team.target(N_out), place, false);
    team.flush(N_out);
  }
}

}  // namespace fullqr::FULLQR_TARGET
