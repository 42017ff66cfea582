// The complete orthogonal decomposition, written out.
#pragma once

#include "kernels/any_rank.h"
#include "kernels/sides.h"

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

// Writes out Q, T and Z, and which columns are kept, as torch_fullqr/_backends/decomposition.py
// describes them.
template <class Team>
class Decomposer {
  using E = typename Team::Element;
  using Real = RealOf<E>;

 public:
  struct Parts {
    Matrix<E> Q, T, Z, kept;  // the last may have no rows
  };

  FULLQR_OUTLINED Decomposer(Team& team, Index m, Index n) : team_(team) {
    const Index k = min(m, n);
    // Lanes write theirs apart, and merge them.
    if (has_lanes<E>) own_ = {team.matrix(m, k), team.matrix(k, k), team.matrix(n, k), {}};
    own_.kept = team.matrix(n, 1);
    core_.reserve(team, k);
  }

  // Where the mask of the factors holds. Their Sides must widen.
  FULLQR_OUTLINED void operator()(AnyRank<Team>& factors, const Parts& out) {
    const Index m = factors.m, n = factors.n, k = min(m, n), r = factors.size();
    const Parts parts = has_lanes<E> ? own_ : out;
    const Matrix<E> Q = parts.Q.columns(0, r), T = parts.T, Z = parts.Z.columns(0, r);
    const Matrix<E> kept = own_.kept, R = factors.qr.R;
    const Real rank = factors.rank;
    fill(team_, parts.Q, 0);
    fill(team_, T, 0);
    fill(team_, parts.Z, 0);
    team_.each(n, 1, [=](Index j, Index) {
      kept[j] = select(is_live(j, rank) | is_live(k - 1, rank), constant<E>(1), E{});
    });
    if (factors.is_plain() && m < n) {
      // R^H is upper triangular from its last row and column to its first.
      set_diagonal(team_, Q.reversed_columns(), 1);
      set_diagonal(team_, Z.reversed_columns(), 1);
      team_.copy(T, R.adjoint().reversed());
    } else {
      set_ones(team_, Q, rank, true);
      set_ones(team_, Z, rank, true);
    }
    if (factors.is_plain() && m >= n) team_.copy(T, R.view());
    if (!factors.is_plain()) {
      const auto &left = factors.cut->left, &right = factors.cut->right;
      core_.make(team_, k);
      const Matrix<E> L = T.block(0, 0, r, r), S = core_->matrix.block(0, 0, r, r);
      team_.copy(L, left.triangle().view());
      keep_rows(team_, L, rank, true);
      right.columns.on_columns(team_, L);
      team_.multiply(S, Update::assign, L, right.triangle().upper().adjoint());
      core_->qr.factor_independent(S, rank, !factors.has_heavy_rows());
      team_.copy(L, core_->qr.R.view());
      pad_diagonal(T, rank);
      core_->qr.apply(Q, false, r);
      core_->qr.columns.on_columns(team_, Z);
      left.columns.undo_on_rows(team_, kept);
    }
    if (any(factors.scale < constant<Real>(1))) unscale(T, factors.scale);
    factors.widen(true);
    factors.apply_left(Q, false, r);
    factors.apply_right(Z, false, r);
    factors.widen(false);
    merge(team_, out.Q, parts.Q, factors.mask);
    merge(team_, out.T, T, factors.mask);
    merge(team_, out.Z, parts.Z, factors.mask);
    if (out.kept.rows) merge(team_, out.kept, kept, factors.mask);
  }

 private:
  // With the least pivot, so that the padding changes neither the least nor the largest.
  FULLQR_FN void pad_diagonal(Matrix<E> T, Real rank) const {
    Real least = select(is_live(0, rank), abs(real(T(0, 0))), constant<Real>(1));
    for (Index i = 1; i < T.rows; ++i) {
      least = select(is_live(i, rank), min(least, abs(real(T(i, i)))), least);
    }
    team_.each(T.rows, 1, [=](Index i, Index) {
      T(i, i) = select(is_live(i, rank), T(i, i), from_real<E>(least));
    });
  }

  // An entry that overflows becomes NaN. An infinite pivot would give zeros without a word.
  FULLQR_FN void unscale(Matrix<E> T, Real scale) const {
    team_.each(T.rows, T.cols, [=, inverse = reciprocal(scale)](Index i, Index j) {
      const E entry = T(i, j) * inverse;
      T(i, j) = entry + entry * Real{};
    });
  }

  Team& team_;
  Parts own_{};
  OnDemand<Core<Team>> core_;
};

// The rank is at most `most`, and is written as an element.
template <class Team>
FULLQR_FN void decompose_kernel(Team& team, const DecomposeCall& call) {
  using E = typename Team::Element;
  const Index m = call.A.rows, n = call.A.cols;
  auto A_in = team.input(call.A), most_in = team.input(call.most),
       slack_in = team.input(call.slack);
  auto Q_out = team.output(call.Q), T_out = team.output(call.T), Z_out = team.output(call.Z);
  auto rank_out = team.output(call.rank), kept_out = team.output(call.kept);
  AnyRank<Team> factors(team, m, n, {min(m, n), true}, call.rule);
  Decomposer<Team> decompose(team, m, n);
  while (team.next()) {
    if (most_in) {
      factors.start(team.read(A_in), real(team.read(most_in)(0, 0)));
    } else {
      factors.start(team.read(A_in));
    }
    if (slack_in) factors.set_slack(real(team.read(slack_in)(0, 0)));
    RealOf<E> rank{};
    while (factors.next()) {
      rank = select(factors.mask, factors.rank, rank);
      decompose(factors, {team.target(Q_out), team.target(T_out), team.target(Z_out),
                          team.target(kept_out)});
    }
    team.each(1, 1,
              [=, out = team.target(rank_out)](Index, Index) { out[0] = from_real<E>(rank); });
    flush_present(team, Q_out, T_out, Z_out, rank_out, kept_out);
  }
}

}  // namespace fullqr::FULLQR_TARGET
