// The complete orthogonal decomposition, written out.
#pragma once

#include "kernels/any_rank.h"

namespace fullqr::FULLQR_TARGET {

// What turns the two triangles of a Truncation into one.
template <class Team>
struct Core {
  using E = typename Team::Element;
  PivotedQR<Team> qr;
  Matrix<E> matrix;

  FULLQR_OUTLINED Core(Team& team, Index k)
      : qr(team, k, k, {k, true}), matrix(team.matrix(k, k)) {}
};

// A, and optionally the most rank -> Q, T, Z, the rank, and which columns are kept, as
// torch_fullqr/_backends/decomposition.py describes them. Options: a RankRule.
template <class Team>
FULLQR_FN void decompose_kernel(Team& team, const DecomposeCall& call) {
  using E = typename Team::Element;
  const Index m = call.A.rows, n = call.A.cols, k = min(m, n);
  auto A_in = team.input(call.A), most_in = team.input(call.most);
  const decltype(team.output(call.A)) outputs[] = {team.output(call.Q), team.output(call.T),
                                                   team.output(call.Z), team.output(call.rank),
                                                   team.output(call.kept)};
  Matrix<E> parts[5] = {};  // lanes write theirs apart, and merge them
  for (int p = 0; p < 5 && has_lanes<E>; ++p) {
    parts[p] = team.matrix(outputs[p].operand.rows, outputs[p].operand.cols);
  }
  AnyRank<Team> factors(team, m, n, {k, true}, call.rule);
  OnDemand<Core<Team>> core;
  core.reserve(team, k);
  while (team.next()) {
    if (most_in) {
      factors.start(team.read(A_in), real(team.read(most_in)(0, 0)));
    } else {
      factors.start(team.read(A_in));
    }
    while (factors.next()) {
      for (int p = 0; p < 5; ++p) {
        if (!has_lanes<E>) parts[p] = team.target(outputs[p]);
        fill(team, parts[p], 0);
      }
      const Index r = factors.size();
      const Matrix<E> Q = parts[0].columns(0, r), T = parts[1], Z = parts[2].columns(0, r);
      const Matrix<E> rank_out = parts[3], kept = parts[4], R = factors.qr.R;
      const auto rank = factors.rank;
      team.each(1, 1, [=](Index, Index) { rank_out[0] = from_real<E>(rank); });
      team.each(n, 1, [=](Index j, Index) {
        kept[j] = select(is_live(j, rank) | is_live(k - 1, rank), constant<E>(1), E{});
      });
      if (factors.is_plain() && m < n) {
        // R^H is upper triangular from its last row and column to its first.
        set_diagonal(team, Q.reversed_columns(), 1);
        set_diagonal(team, Z.reversed_columns(), 1);
        team.copy(T, R.adjoint().reversed());
      } else {
        set_ones(team, Q, rank, true);
        set_ones(team, Z, rank, true);
      }
      if (factors.is_plain() && m >= n) team.copy(T, R.view());
      if (!factors.is_plain()) {
        const auto &left = factors.cut->left, &right = factors.cut->right;
        core.make(team, k);
        const Matrix<E> L = T.block(0, 0, r, r), S = core->matrix.block(0, 0, r, r);
        team.copy(L, left.triangle().view());
        keep_rows(team, L, rank, true);
        right.columns.on_columns(team, L);
        team.multiply(S, Update::assign, L, right.triangle().upper().adjoint());
        core->qr.factor_independent(S, rank, !factors.has_heavy_rows());
        team.copy(L, core->qr.R.view());
        set_ones(team, T, rank, false);
        core->qr.apply(Q, false, r);
        core->qr.columns.on_columns(team, Z);
        left.columns.undo_on_rows(team, kept);
      }
      factors.apply_left(Q, false, r);
      factors.expand_right(Z);
      for (int p = 0; p < 5; ++p) merge(team, team.target(outputs[p]), parts[p], factors.mask);
    }
    for (const auto& output : outputs) team.flush(output);
  }
}

}  // namespace fullqr::FULLQR_TARGET
