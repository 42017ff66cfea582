// A pivoted QR factorization, cut off at its rank and kept for products and solves.
#pragma once

#include "kernels/pivoting.h"
#include "kernels/tall_qr.h"

namespace fullqr::FULLQR_TARGET {

// Whether index j is below the rank.
template <class R>
FULLQR_FN MaskOf<R> is_live(Index j, R rank) {
  return constant<R>(static_cast<double>(j)) < rank;
}

// Zeroes the rows from the rank on, or those before it.
template <class Team, class E>
FULLQR_OUTLINED void keep_rows(Team& team, Matrix<E> A, RealOf<E> rank, bool live) {
  if constexpr (has_lanes<E>) {
    team.each(A.rows, A.cols, [=](Index i, Index j) {
      A(i, j) = select(live ? is_live(i, rank) : !is_live(i, rank), A(i, j), E{});
    });
  } else {
    const Index r = min(static_cast<Index>(rank), A.rows);
    fill(team, live ? A.block(r, 0, A.rows - r, A.cols) : A.block(0, 0, r, A.cols), 0);
  }
}

// Sets the diagonal to one from the rank on, or before it.
template <class Team, class E>
FULLQR_OUTLINED void set_ones(Team& team, Matrix<E> A, RealOf<E> rank, bool live) {
  team.each(min(A.rows, A.cols), 1, [=](Index i, Index) {
    A(i, i) = select(live ? is_live(i, rank) : !is_live(i, rank), constant<E>(1), A(i, i));
  });
}

// A P = Q R. R has as many rows as the largest rank of any lane, and zeros in those beyond a lane's
// own. Nothing that a lane computes depends on that number.
template <class Team>
class PivotedQR {
  using E = typename Team::Element;
  using Real = RealOf<E>;

 public:
  PivotedFactorization<Team> pivots;
  Exchanges<Team> columns{};  // P
  Matrix<E> R{};
  Real rank{};

  // For matrices of up to m x n.
  FULLQR_FN PivotedQR(Team& team, Index m, Index n, Sides sides)
      : pivots(team, n),
        team_(team),
        in_order_(team, Team::has_panels ? m : 0, Team::has_panels ? min(m, n) : 0),
        Q_(team, min(m, n), sides),
        R_(team.matrix(min(m, n), n)),
        vectors_(team.matrix(min(m, n), 2)) {}

  // The workspace matrix A becomes the reflectors. A rule that exhausts it takes `most` as the
  // rank.
  FULLQR_OUTLINED void factor(Matrix<E> A, const PivotRule& rule, Real most,
                              Real slack = constant<Real>(1)) {
    const Real found = pivots(A, rule, most, slack);
    rank = rule.exhaust ? most : found;
    columns = pivots.columns();
    rows_ = rule.by_rows ? pivots.rows() : Exchanges<Team>{};
    R = R_.block(0, 0, pivots.tau().rows, A.cols);
    team_.copy(R, A.view().block(0, 0, R.rows, R.cols));
    keep_upper(team_, R);
    keep_rows(team_, R, rank, true);
    const Matrix<E> Y = A.columns(0, R.rows);
    keep_strict_lower(team_, Y);
    set_diagonal(team_, Y, 1);
    Q_.set(Y, pivots.tau());
  }

  // For a tall A whose columns are independent up to the `known` rank, and zero after it. Pivots
  // keep light rows accurate. They are left out where they cost much and the rows are `alike`.
  FULLQR_OUTLINED void factor_independent(Matrix<E> A, Real known, bool alike) {
    if constexpr (Team::has_panels) {
      if (alike && team_.panel(A.rows, A.cols) < A.cols) {
        const Matrix<E> tau = vectors_.block(0, 1, A.cols, 1);
        rank = known;
        columns = rows_ = {};
        in_order_(A, R = R_.block(0, 0, A.cols, A.cols), tau);
        return Q_.set(A, tau);
      }
    }
    factor(A, {false, 0, 0, 0, true, true}, known);
  }

  // Makes the leading square of R invertible, with the identity beyond the rank, for `divide`.
  FULLQR_OUTLINED void prepare_triangle() const {
    const Matrix<E> T = triangle();
    if constexpr (has_lanes<E>) {
      team_.each(T.rows, T.cols,
                 [&](Index i, Index j) { T(i, j) = select(is_live(j, rank), T(i, j), E{}); });
      set_ones(team_, T, rank, false);
    }
    invert_diagonal(team_, vectors_.block(0, 0, T.rows, 1), T.view());
  }

  FULLQR_FN Matrix<E> triangle() const { return R.columns(0, R.rows); }

  FULLQR_FN void divide(Matrix<E> X, bool adjoint) const {
    FULLQR_TARGET::divide(team_, X, triangle().view(), vectors_.block(0, 0, R.rows, 1), adjoint);
  }

  FULLQR_FN void widen(bool wide) { Q_.widen(wide); }

  // C = Q C or Q^H C, where the rows of C from `top` on are zero.
  FULLQR_OUTLINED void apply(Matrix<E> C, bool adjoint, Index top) const {
    if (adjoint) rows_.on_rows(team_, C);
    Q_.apply(C, adjoint, top);
    if (!adjoint) rows_.undo_on_rows(team_, C);
  }

 private:
  Team& team_;
  Factorization<Team> in_order_;
  Reflectors<Team> Q_;
  Exchanges<Team> rows_{};
  Matrix<E> R_, vectors_;  // the reciprocals of the diagonal, and tau without pivots
};

}  // namespace fullqr::FULLQR_TARGET
