// The coefficients of one curve under a loss that is not linear, by Newton's method as a sequence
// of weighted problems. The last of them gives the linearization.
// torch_fullqr/_fit/linear/reweighting.py is the same in torch, and gives the reasons.
#pragma once

#include "fit/linearize.h"
#include "fit/loss.h"

namespace fullqr::FULLQR_TARGET {

template <class Team>
class Reweighting {
  using R = typename Team::Element;
  using Flag = FlagOf<R>;

 public:
  // `data` has the columns y and weights.
  FULLQR_FN Reweighting(Team& team, const Columns<R>& model, Linearizer<Team>& linearizer,
                        Matrix<R> data, Index k, Loss loss, double scale)
      : team_(team),
        model_(model),
        linearizer_(linearizer),
        data_(data),
        loss_(loss),
        scale_(scale),
        points_(team.matrix(loss == Loss::linear ? 0 : data.rows, 5)),
        latest_(new_linearization(team, loss == Loss::linear ? 0 : k)) {}

  // Starts at the model with these coefficients, or at the data if they are NaN. Problems that are
  // `continued` start at the fitted values of the last call instead, which are far closer.
  FULLQR_OUTLINED void start(Matrix<R> c, Flag continued) {
    if (!any(is_not(continued))) return;
    R *now = column(current_), *other = column(1 - current_), *change = column(step);
    const R *y = &data_(0, 0), kept = indicator<R>(continued);
    model_.combine(team_, points_.column(1 - current_), c);
    with_loss(loss_, scale_, false, [&](auto loss) {
      team_.sweep(model_.rows(), [=](auto at) {
        using V = decltype(at(y));
        at.put(now, select(spread<V>(kept) > V{}, at(now), loss.repaired(at(y), at(other))));
        at.put(change, V{});
      });
    });
    caution_ = select(continued, caution_, constant<R>(1));
    expand(R{});
  }

  // Writes L and c for the problems that are `open`. It stops at a step of the coefficients that is
  // small beside the next one of alpha and below `enough`, and returns its length, or infinity.
  FULLQR_OUTLINED R operator()(Linearization<R> L, Matrix<R> c, View<R> alpha, R enough,
                               Flag open) {
    Projection<Team>& projection = linearizer_.projection;
    const R one = constant<R>(1);
    Flag attainable = everywhere<R>(false), whole = everywhere<R>(true);
    R slack = constant<R>(INFINITY);
    for (int round = 0; round < most_rounds && any(open); ++round) {
      const Target<R> target{column(current_), column(root), column(residual)};
      if (round == 0) {
        projection.solve(target, false);
      } else {
        linearizer_(latest_, target, alpha);
      }
      const R size = find_step(), noise = constant<R>(4 * epsilon<R>) * projection.terms();
      const R changed =
          select(whole, max(caution_ / 8, constant<R>(least_caution)), min(caution_ * 8, one));
      caution_ = select(open, changed, caution_);
      whole = search(size, noise, attainable, open) == one;
      if (round > 0) {
        const R small = constant<R>(accuracy) * min(enough, latest_.norm(L.k()));
        const Flag done = attainable & whole & (size <= max(small, noise));
        const Flag ends =
            open & (done | is_not(is_finite(size)) | everywhere<R>(round == most_rounds - 1));
        copy_where(team_, ends, Matrix<R>(L), Matrix<R>(latest_));
        copy_where(team_, ends, c, projection.c);
        slack = select(ends & whole, select(size <= noise, R{}, size), slack);
        open = open & is_not(ends);
      }
      attainable = attainable | whole;
    }
    const R size = select(is_finite(slack), objective(points_.column(current_), false), slack);
    serially(team_, [=] { L.size() = size; });
    return slack;
  }

  // The square root of the loss of these fitted values.
  FULLQR_OUTLINED R objective(Matrix<R> fitted, bool exact) const {
    const R *y = &data_(0, 0), *weights = &data_(0, 1), *values = fitted.data;
    return with_loss(loss_, scale_, exact, [&](auto loss) {
      const R sum = team_.sum(model_.rows(),
                              [=](auto at) { return loss.value(at(y), at(values), at(weights)); });
      return constant<R>(loss.scale) * sqrt(max(sum, R{}));
    });
  }

 private:
  // The first two columns take turns at holding the fitted values.
  enum Column { step = 2, root, residual };
  static constexpr int most_rounds = 60, most_trials = 30;
  static constexpr double least_caution = 1.0 / 64, accuracy = 0.1;

  FULLQR_FN R* column(int which) const { return &points_(0, which); }

  // The change of the fitted values to the latest solution, and its weighted norm.
  FULLQR_FN R find_step() const {
    R *change = column(step), *scaled = column(1 - current_);
    const R *now = column(current_), *weights = &data_(0, 1), *roots = column(root);
    model_.combine(team_, points_.column(step), linearizer_.projection.c);
    team_.sweep(model_.rows(), [=](auto at) {
      using V = decltype(at(now));
      const V difference = select(at(weights) == V{}, V{}, at(change) - at(now));
      at.put(change, difference);
      at.put(scaled, difference * at(roots));
    });
    return norm(team_, points_.block(0, 1 - current_, model_.rows(), 1));
  }

  // Expands the loss at this fraction of the step. Returns its slope along the step, in `unit`s.
  FULLQR_OUTLINED R expand(R fraction, R unit = R{}) const {
    const R *y = &data_(0, 0), *weights = &data_(0, 1), *now = column(current_),
            *change = column(step);
    R *next = column(1 - current_), *roots = column(root), *residuals = column(residual);
    const R caution = caution_;
    return with_loss(loss_, scale_, false, [&](auto loss) {
      return team_.sum(model_.rows(), [=](auto at) {
        using V = decltype(at(y));
        const V value = at(now) + weighted(spread<V>(fraction), at(change));
        const auto local = loss.expand(at(y), value, at(weights), spread<V>(caution));
        at.put(next, value);
        at.put(roots, local.root);
        at.put(residuals, local.residual);
        const V slope = -(local.root * at(change) * unit) * (local.residual * unit);
        return select(loss.is_impossible(at(y), value), constant<V>(INFINITY), slope);
      });
    });
  }

  // Moves along the step, not far beyond the least loss, and returns by what fraction. From fitted
  // values that the model cannot attain, any possible point will do.
  FULLQR_FN R search(R size, R noise, Flag attainable, Flag open) {
    const R unit = reciprocal(max(size, constant<R>(tiny<R>)));
    const R allowed = constant<R>(0.25) + noise * unit;
    const R *change = column(step), *roots = column(root);
    R fraction = indicator<R>(open);
    open = open & is_finite(size);
    for (int trial = 0;; ++trial) {
      const R slope = expand(fraction, unit);
      open = open & is_not(is_finite(slope) & (is_not(attainable) | (slope <= allowed)));
      if (!any(open) || trial == most_trials) break;
      const R curvature =
          team_.sum(model_.rows(), [=](auto at) { return abs2(at(roots) * at(change) * unit); });
      const R newton = fraction - slope / curvature;
      const R shorter = select((newton > R{}) & (newton < fraction), newton, fraction / 2);
      fraction = select(open, trial + 1 < most_trials ? shorter : R{}, fraction);
    }
    current_ = 1 - current_;
    return fraction;
  }

  Team& team_;
  const Columns<R>& model_;
  Linearizer<Team>& linearizer_;
  const Matrix<R> data_;
  const Loss loss_;
  const double scale_;
  const Matrix<R> points_;
  const Linearization<R> latest_;
  int current_ = 0;
  R caution_{};
};

}  // namespace fullqr::FULLQR_TARGET
