// The curves of one fit with a recorded model: their linearization, and their residuals.
#pragma once

#include "fit/reweighting.h"

namespace fullqr::FULLQR_TARGET {

// A column for each curve. All but y may be absent, and x may have one column for all. The
// coefficients are a start for a loss that is not linear.
template <class R>
struct Data {
  View<R> y, weights, x, limits, coefficients;  // limits has the two of each coefficient in turn
};

// Fills the columns y and weights of `points` from one curve.
template <class Team, class R>
FULLQR_FN void read_points(Team& team, Matrix<R> points, View<R> y, View<R> weights, Index curve) {
  const Index m = y.rows;
  R *values = &points(0, 0), *factors = &points(0, 1);
  team.copy(points.block(0, 0, m, 1), y.block(0, curve, m, 1));
  if (!weights.data) return fill(team, points.block(0, 1, m, 1), 1);
  team.copy(points.block(0, 1, m, 1), weights.block(0, curve, m, 1));
  team.sweep(m, [=](auto at) {
    using V = decltype(at(values));
    at.put(values, select(at(factors) == V{}, V{}, at(values)));
  });
}

template <class Team>
class Curves {
  using R = typename Team::Element;
  using Flag = FlagOf<R>;

 public:
  // At the best point so far, and at the latest.
  const Matrix<R> coefficients, latest;

  FULLQR_FN Curves(Team& team, Program<Team>& program, Index s, Index k, Method method)
      : coefficients(team.matrix(program.columns().n, s)),
        latest(team.matrix(program.columns().n, s)),
        team_(team),
        program_(program),
        is_linear_(method.loss == LossKind::linear),
        points_(team.matrix(program.columns().rows() + Team::pack - 1, 3)),
        linearizer_(team, program.columns(), k, method.jacobian, method.rank_tolerance),
        reweighting_(team, program.columns(), linearizer_, points_, k, method.loss, method.scale),
        more_(new_linearization(team, s > 1 ? k : 0)),
        stacked_(team.matrix(s > 1 ? 2 * k : 0, k + 1)) {}

  FULLQR_FN void start(const Data<R>& data) {
    data_ = data;
    curve_ = -1;
    if (data.coefficients.data) return team_.copy(coefficients, data.coefficients);
    fill(team_, coefficients, NAN);
  }

  // Writes L and the latest coefficients. The result and the other arguments are Reweighting's.
  FULLQR_OUTLINED R linearize(Linearization<R> L, View<R> alpha, Patience<R> patience, Flag open,
                              Flag continued) {
    const Index s = latest.cols;
    R slack{};
    for (Index j = 0; j < s; ++j) {
      turn_to(j, alpha, true);
      const Linearization<R> own = j ? more_ : L;
      if (is_linear_) {
        linearizer_(own, {&points_(0, 0), &points_(0, 1), nullptr}, alpha);
        team_.each(latest.rows, 1,
                   [&](Index i, Index) { latest(i, j) = linearizer_.projection.c[i]; });
      } else {
        reweighting_.start(coefficients.column(j), continued & everywhere<R>(s == 1));
        const Patience<R> share{patience.enough * constant<R>(1 / sqrt(double(s))),
                                patience.rounds};
        slack = length(slack, reweighting_(own, latest.column(j), alpha, share, open));
      }
      if (j) merge(team_, L, more_, stacked_);
    }
    return slack;
  }

  // Writes the weighted residuals, and returns the square root of the loss. The model was last
  // evaluated at alpha, unless it is `stale`.
  FULLQR_OUTLINED R finish(Matrix<R> residuals, View<R> alpha, bool stale) {
    const Matrix<R> fitted = points_.block(0, 2, residuals.rows, 1);
    R size{};
    for (Index j = 0; j < residuals.cols; ++j) {
      turn_to(j, alpha, stale);
      program_.columns().combine(team_, fitted, coefficients.column(j));
      if (!is_linear_) size = length(size, reweighting_.objective(fitted, true));
      const R *y = &points_(0, 0), *weights = &points_(0, 1);
      team_.sweep(fitted.rows, [=, r = fitted.data](auto at) {
        at.put(r, weighted(at(weights), at(y) - at(r)));
      });
      if (is_linear_) size = length(size, norm(team_, fitted));
      team_.copy(residuals.column(j), fitted.view());
    }
    return size;
  }

 private:
  // Takes up a curve, with its model at alpha. A pass over the curves starts at 0.
  FULLQR_OUTLINED void turn_to(Index j, View<R> alpha, bool new_alpha) {
    const bool new_x = curve_ < 0 || (curve_ != j && data_.x.cols > 1);
    if (curve_ != j) {
      read_points(team_, points_, data_.y, data_.weights, j);
      linearizer_.projection.set_limits(data_.limits, j);
    }
    if (new_x) program_.read(data_.x.data ? data_.x.block(0, j, data_.x.rows, 1) : data_.x);
    if (new_x || (new_alpha && j == 0)) program_.evaluate(alpha);
    curve_ = j;
  }

  Team& team_;
  Program<Team>& program_;
  const bool is_linear_;
  const Matrix<R> points_;  // y, the weights and the fitted values
  Linearizer<Team> linearizer_;
  Reweighting<Team> reweighting_;
  const Linearization<R> more_;
  const Matrix<R> stacked_;
  Data<R> data_{};
  Index curve_ = -1;
};

}  // namespace fullqr::FULLQR_TARGET
