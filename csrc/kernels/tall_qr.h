// A matrix with no fewer rows than columns, factored in place for solves: Q stays a product of
// reflectors.
#pragma once

#include "kernels/factor.h"

namespace fullqr::FULLQR_TARGET {

// What a product of reflectors will be applied to.
struct Sides {
  Index width;          // the most columns at once
  bool gathered;        // in WY form, which also takes matrices that are not workspace
  bool widens = false;  // now and then to as many columns as there are reflectors

  // For s columns and k reflectors.
  static FULLQR_FN Sides few(Index s, Index k) {
    return {min(s, +sides_at_once), s >= gathered_from && gathered_from * s >= k};
  }
  FULLQR_FN Sides at_once(Index columns) const { return {columns, gathered}; }
};

// A product Q of at most k reflectors.
template <class Team>
class Reflectors {
  using E = typename Team::Element;

 public:
  FULLQR_FN Reflectors(Team& team, Index k, Sides sides) : team_(team), most_(k), sides_(sides) {
    if (sides.gathered || (sides.widens && !Team::grows)) allocate();
  }

  // Y has its zeros and ones written out. Both stay the caller's.
  FULLQR_FN void set(Matrix<E> Y, Matrix<E> tau) {
    Y_ = Y;
    tau_ = tau;
    gathered_ = false;
    widen(false);
  }

  // While it is `wide`, a product whose Sides allow that is gathered.
  FULLQR_OUTLINED void widen(bool wide) {
    const Index k = Y_.cols;
    const bool gathered = k && (wide || sides_.gathered);
    if (gathered && !gathered_) {
      if (!T_.rows) allocate();
      wy_factor(team_, T_.block(0, 0, k, k), V_.block(0, 0, k, k), Y_, tau_.view());
    }
    gathered_ = gathered;
  }

  // C = Q C or Q^H C, for the leading rows of whole columns. Those from `top` on are zero.
  FULLQR_OUTLINED void apply(Matrix<E> C, bool adjoint, Index top) const {
    const Index m = Y_.rows, k = Y_.cols, s = C.cols;
    if (gathered_) {
      return apply_wy(team_, C.block(0, 0, m, s), Y_, T_.block(0, 0, k, k), V_.block(0, 0, k, s),
                      W_.block(0, 0, k, s), adjoint, min(top, m));
    }
    for (Index step = 0; step < k; ++step) {
      const Index j = adjoint ? step : k - 1 - step;
      team_.reflect(Y_.column(j, j), adjoint ? conj(tau_[j]) : tau_[j], C.block(j, 0, m - j, s));
    }
  }

 private:
  FULLQR_FN void allocate() {
    T_ = team_.matrix(most_, most_);
    V_ = team_.matrix(most_, max(most_, sides_.width));
    W_ = team_.matrix(most_, max(sides_.widens ? most_ : 0, sides_.width));
  }

  Team& team_;
  Index most_;
  Sides sides_;
  bool gathered_ = false;
  Matrix<E> Y_{}, tau_{}, T_{}, V_{}, W_{};
};

template <class Team>
class TallQR {
  using E = typename Team::Element;

 public:
  // Y is the caller's workspace: the matrix, and after `factor` the reflectors.
  const Matrix<E> Y, R, tau, inverse;

  FULLQR_FN TallQR(Team& team, Matrix<E> matrix, Sides sides)
      : Y(matrix),
        R(team.matrix(Y.cols, Y.cols)),
        tau(team.matrix(Y.cols, 1)),
        inverse(team.matrix(Y.cols, 1)),
        team_(team),
        factor_(team, Y.rows, Y.cols),
        Q_(team, Y.cols, sides) {}

  // Returns the matrix's `safe_scale`, which stays on R if it is to be `kept`.
  FULLQR_OUTLINED RealOf<E> factor(bool kept = false) {
    const RealOf<E> scale = factor_(Y, R, tau, kept);
    prepare();
    return scale;
  }

  // Comes after Y, R and tau have been filled.
  FULLQR_FN void prepare() {
    invert_diagonal(team_, inverse, R.view());
    Q_.set(Y, tau);
  }

  FULLQR_FN void widen(bool wide) { Q_.widen(wide); }

  FULLQR_FN void apply(Matrix<E> C, bool adjoint) const { Q_.apply(C, adjoint, Y.rows); }
  // C = Q C, for a C that is zero below as many rows as R has.
  FULLQR_FN void expand(Matrix<E> C) const { Q_.apply(C, false, Y.cols); }

  FULLQR_FN void divide(Matrix<E> X, bool adjoint) const {
    FULLQR_TARGET::divide(team_, X, R.view(), inverse, adjoint);
  }

  // Turns rows of the matrix into those of Q.
  FULLQR_FN Matrix<E> to_basis(Matrix<E> rows) const {
    divide(rows, false);
    return rows;
  }

 private:
  Team& team_;
  Factorization<Team> factor_;
  Reflectors<Team> Q_;
};

}  // namespace fullqr::FULLQR_TARGET
