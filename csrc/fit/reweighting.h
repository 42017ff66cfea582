// The coefficients of one curve under a loss that is not linear, by Newton's method as a sequence
// of weighted problems. The last of them gives the linearization.
// torch_fullqr/_fit/linear/reweighting.py is the same in torch, and gives the reasons. It goes to
// the end for every alpha. Here a call takes a step or two, and the next goes on from there.
#pragma once

#include "fit/linearize.h"
#include "fit/loss.h"

namespace fullqr::FULLQR_TARGET {

// When to stop: at a step that is small beside `enough`, or after this many.
template <class R>
struct Patience {
  R enough;
  int rounds;
};

template <class Team>
class Reweighting {
  using R = typename Team::Element;
  using Flag = FlagOf<R>;

 public:
  // `data` has the columns y and weights.
  FULLQR_FN Reweighting(Team& team, const Columns<R>& model, Linearizer<Team>& linearizer,
                        Matrix<R> data, Index k, LossKind loss, double scale)
      : team_(team),
        model_(model),
        linearizer_(linearizer),
        data_(data),
        loss_(loss),
        scale_(scale),
        points_(team.matrix(loss == LossKind::linear ? 0 : data.rows, 5)),
        change_(team.matrix(model.n, 1)),
        latest_(new_linearization(team, loss == LossKind::linear ? 0 : k)) {}

  // Starts at the model with these coefficients, or at the data if they are NaN. Problems that are
  // `continued` start at the fitted values of the last call instead, which are far closer.
  FULLQR_OUTLINED void start(Matrix<R> c, Flag continued) {
    if (!any(is_not(continued))) return;
    R *now = column(current_), *other = column(goal);
    const R *y = &data_(0, 0), kept = indicator<R>(continued);
    model_.combine(team_, points_.column(goal), c);
    with_loss(loss_, scale_, false, [&](auto loss) {
      team_.sweep(model_.rows(), [=](auto at) {
        using V = decltype(at(y));
        at.put(now, select(spread<V>(kept) > V{}, at(now), loss.repaired(at(y), at(other))));
      });
    });
    safe_share_ = select(continued, safe_share_, constant<R>(1));
    expand(R{}, R{});
  }

  // Writes c, and L with the loss at c, for the problems that are `open`. Returns the length of the
  // step that the coefficients have yet to take, or infinity if no possible ones were found.
  FULLQR_OUTLINED R operator()(Linearization<R> L, Matrix<R> c, View<R> alpha, Patience<R> patience,
                               Flag open) {
    Projection<Team>& projection = linearizer_.projection;
    const R one = constant<R>(1);
    Flag attainable = everywhere<R>(false), whole = everywhere<R>(true);
    R slack = constant<R>(INFINITY);
    for (int round = 0;; ++round) {
      const Target<R> target{column(current_), column(root), column(residual)};
      R unit{}, allowed = constant<R>(INFINITY);
      if (round == 0) {
        projection.solve(target, false);
      } else {
        linearizer_(latest_, target, alpha);
        const R size = distance(c), noise = constant<R>(4 * epsilon<R>) * projection.terms();
        const R small = constant<R>(accuracy) * min(patience.enough, latest_.norm(L.k()));
        const Flag done =
            attainable & ((size <= max(small, noise)) | everywhere<R>(round >= patience.rounds));
        const Flag hopeless =
            is_not(is_finite(noise)) | everywhere<R>(round >= max(patience.rounds, +most_rounds));
        copy_where(team_, open & done, Matrix<R>(L), Matrix<R>(latest_));
        slack = select(open & done, select(size <= noise, R{}, size), slack);
        open = open & is_not(done | hopeless);
        if (!any(open)) break;
        unit = select(attainable, reciprocal(size), R{});
        allowed = constant<R>(overshoot) + noise * unit * (one + latest_.size() * unit);
      }
      const R changed = select(whole, max(safe_share_ / 8, constant<R>(least_safe_share)),
                               min(safe_share_ * 8, one));
      safe_share_ = select(open, changed, safe_share_);
      const R fraction = search(unit, allowed, open & is_finite(projection.terms()));
      whole = fraction == one;
      attainable = attainable | whole;
      team_.each(c.rows, 1, [&](Index j, Index) {
        c[j] = select(whole, projection.c[j], c[j] + weighted(fraction, projection.c[j] - c[j]));
      });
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
  enum Column { goal = 2, root, residual };
  static constexpr int most_rounds = 60, most_trials = 30;
  static constexpr double least_safe_share = 1.0 / 64, overshoot = 0.25, accuracy = 0.5;

  FULLQR_FN R* column(int which) const { return &points_(0, which); }

  // The weighted norm of the change in the fitted values from c to the latest solution, or if a
  // bound has come to hold a coefficient, a little more.
  FULLQR_FN R distance(Matrix<R> c) const {
    const Projection<Team>& projection = linearizer_.projection;
    const Matrix<R> A = projection.factored(), live = projection.live();
    team_.each(c.rows, 1, [&](Index i, Index) {
      R sum{};
      for (Index j = i; j < c.rows; ++j) sum += A(i, j) * (projection.c[j] - c[j]);
      change_[i] = select(live[i] > R{}, sum, projection.norms[i] * (projection.c[i] - c[i]));
    });
    return length(change_);
  }

  // Expands the loss at this fraction of the step. Returns its slope along the step, in `unit`s.
  FULLQR_OUTLINED R expand(R fraction, R unit) const {
    const R *y = &data_(0, 0), *weights = &data_(0, 1), *now = column(current_),
            *end = column(goal);
    R *next = column(1 - current_), *roots = column(root), *residuals = column(residual);
    const R safe_share = safe_share_;
    return with_loss(loss_, scale_, false, [&](auto loss) {
      return team_.sum(model_.rows(), [=](auto at) {
        using V = decltype(at(y));
        const V step = select(at(weights) * fraction == V{}, V{}, at(end) - at(now));
        // A whole step must land on the model even if that is far smaller than the last one.
        const V value = select(step == V{}, at(now), (1 - fraction) * at(now) + fraction * at(end));
        const auto local = loss.expand(at(y), value, at(weights), spread<V>(safe_share));
        at.put(next, value);
        at.put(roots, local.root);
        at.put(residuals, local.residual);
        const V slope = -(local.root * step * unit) * (local.residual * unit);
        return select(loss.is_impossible(at(y), value), constant<V>(INFINITY), slope);
      });
    });
  }

  // Moves towards the latest solution until the slope is `allowed`, and returns by what fraction.
  FULLQR_FN R search(R unit, R allowed, Flag open) {
    const R *now = column(current_), *end = column(goal), *roots = column(root);
    model_.combine(team_, points_.column(goal), linearizer_.projection.c);
    R fraction = indicator<R>(open);
    for (int trial = 0;; ++trial) {
      const R slope = expand(fraction, unit);
      open = open & is_not(is_finite(slope) & (slope <= allowed));
      if (!any(open) || trial == most_trials) break;
      const R curvature = team_.sum(model_.rows(), [=](auto at) {
        return abs2(weighted(at(roots), at(end) - at(now)) * unit);
      });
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
  const LossKind loss_;
  const double scale_;
  const Matrix<R> points_, change_;
  const Linearization<R> latest_;
  int current_ = 0;
  R safe_share_{};
};

}  // namespace fullqr::FULLQR_TARGET
