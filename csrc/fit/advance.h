// One trust-region iteration. torch_fullqr/_fit/iteration/advance.py is the same in torch, and
// gives the reasons for its rules and constants.
#pragma once

#include "fit/step.h"

namespace fullqr::FULLQR_TARGET {

// The values of FitStatus in torch_fullqr/_fit/iteration/status.py.
enum class Status { running = -1, converged, max_iter, stalled, undetermined, bad_start };

struct StoppingRule {
  double tolerance;
  Index max_iterations;
};

// What a fit carries from one iteration to the next.
template <class T>
struct State {
  Matrix<T> L, alpha, trial, scale;
  T &radius, &removable;
};

template <class T>
class TrustRegion {
 public:
  TrustRegion(FitTeam<T>& team, Index k, bool damped, StoppingRule rule)
      : k_(k), damped_(damped), rule_(rule), subproblem_(team, k), scale_(team.matrix(k, 1)) {}

  // Whether the last call moved alpha to the trial point.
  bool accepted() const { return accepted_; }

  // Given the linearization at the trial point, accepts or rejects that point and then stops or
  // proposes another. At iteration 0 the trial point is the start.
  Status advance(const State<T>& s, Matrix<T> L, View<T> lower, View<T> upper, Index iteration) {
    lower_ = lower;
    upper_ = upper;
    double poison = L(k_ + 1, k_);
    for (Index l = 0; l <= k_; ++l) {
      const double size = column_norm(L, l);
      poison += size;
      if (l < k_) scale_[l] = max(iteration ? s.scale[l] : T{}, static_cast<T>(size));
    }
    const bool finite = std::isfinite(poison);
    bool dependent = finite && release(L, s.trial, scale_);
    const double removable = finite ? subproblem_.removable() : 0;

    const bool polishing = iteration > 0 && at_floor(s);
    accepted_ = iteration == 0 ? finite : judge(s, L, finite, polishing, removable);
    if (accepted_) {
      accept(s, L, removable);
    } else if (iteration == 0) {
      return Status::bad_start;
    } else {
      dependent = release(s.L, s.alpha, s.scale);
    }
    const double residual = column_norm(s.L, k_), noise = s.L(k_ + 1, k_);
    if (iteration == 0) {
      const double size = length(
          k_, [&](Index l) { return subproblem_.free[l] ? double{s.scale[l]} * s.alpha[l] : 0; });
      s.radius = static_cast<T>(max(first_radius * size, least_radius * residual));
    }

    const bool last = iteration >= rule_.max_iterations, stuck = !(s.radius > noise);
    if (s.removable <= max(rule_.tolerance * residual, noise) || (polishing && !accepted_) ||
        ((last || stuck) && at_floor(s))) {
      return dependent ? Status::undetermined : Status::converged;
    }
    if (stuck) return Status::stalled;
    if (last) return Status::max_iter;
    propose(s);
    return Status::running;
  }

 private:
  static constexpr double blur_margin = 16, first_radius = 0.25, least_radius = 0.01;

  static double column_norm(Matrix<T> L, Index l) {
    return length(l + 1, [=](Index i) { return L(i, l); });
  }

  // The relative change in |r|^2 that rounding can hide.
  double blur(Matrix<T> L) const { return blur_margin * L(k_ + 1, k_) / column_norm(L, k_); }
  bool at_floor(const State<T>& s) const {
    return abs2(s.removable / column_norm(s.L, k_)) <= blur(s.L);
  }

  // Frees the parameters that no bound holds, and resets the subproblem.
  bool release(Matrix<T> L, Matrix<T> alpha, Matrix<T> scale) {
    for (Index l = 0; l < k_; ++l) {
      const bool low = alpha[l] <= lower_(l, 0), high = alpha[l] >= upper_(l, 0);
      double gradient = 0;
      for (Index i = 0; low != high && scale[l] > 0 && i <= l; ++i) {
        gradient += double{L(i, l)} / scale[l] * L(i, k_);
      }
      subproblem_.free[l] = !((low && high) || (low && gradient > 0) || (high && gradient < 0));
    }
    return subproblem_.reset(L, scale);
  }

  // Whether to accept the trial point. Updates the radius.
  bool judge(const State<T>& s, Matrix<T> L, bool finite, bool polishing, double removable) const {
    const auto step = [&](Index l) { return double{s.trial[l]} - s.alpha[l]; };
    const double residual = column_norm(s.L, k_);
    double slope = 0, curvature = 0;
    bool lands = false;
    for (Index i = 0; i < k_; ++i) {
      double change = 0;
      for (Index l = i; l < k_; ++l) change += s.L(i, l) * step(l);
      change /= residual;
      slope += change * (s.L(i, k_) / residual);
      curvature += abs2(change);
      lands |= step(i) != 0 && (s.trial[i] == lower_(i, 0) || s.trial[i] == upper_(i, 0));
    }
    const double predicted = -2 * slope - curvature, hidden = blur(s.L);
    const double actual = finite ? 1 - abs2(column_norm(L, k_) / residual) : -HUGE_VAL;
    double ratio = predicted > 0 ? actual / predicted : 0;
    if (lands && abs(predicted) <= hidden) ratio = actual >= -hidden;
    if (polishing) ratio = actual >= -hidden && removable < s.removable;

    const double size = length(k_, [&](Index l) { return s.scale[l] * step(l); });
    if (ratio >= 0.75) {
      s.radius = max(s.radius, static_cast<T>(2 * size));
    } else if (!(ratio >= 0.25)) {
      const double vertex = slope / (2 * slope + actual);
      const double shrink = vertex > 0.1 ? min(vertex, 0.5) : 0.1;
      s.radius = static_cast<T>(shrink * min<double>(s.radius, size));
    }
    return ratio >= 1e-4;
  }

  void accept(const State<T>& s, Matrix<T> L, double removable) const {
    for (Index l = 0; l <= k_; ++l) {
      for (Index i = 0; i < k_ + 2; ++i) s.L(i, l) = L(i, l);
    }
    for (Index l = 0; l < k_; ++l) {
      s.alpha[l] = s.trial[l];
      s.scale[l] = scale_[l];
    }
    s.removable = static_cast<T>(removable);
  }

  // Parameters that would cross a bound are pinned to it, and the others are solved for again.
  void propose(const State<T>& s) {
    for (Index l = 0; l < k_; ++l) s.trial[l] = s.alpha[l];
    for (bool pinned = true; pinned;) {
      subproblem_.solve(s.radius, damped_);
      pinned = false;
      for (Index l = 0; l < k_; ++l) {
        if (!subproblem_.free[l]) continue;
        const T wanted = static_cast<T>(s.alpha[l] + subproblem_.step[l]);
        s.trial[l] = min(max(wanted, lower_(l, 0)), upper_(l, 0));
        if (!(wanted < lower_(l, 0) || wanted > upper_(l, 0))) continue;
        subproblem_.free[l] = false;
        subproblem_.step[l] = double{s.trial[l]} - s.alpha[l];
        pinned = true;
      }
      if (pinned) subproblem_.factor(0);
    }
  }

  const Index k_;
  const bool damped_;
  const StoppingRule rule_;
  Subproblem<T> subproblem_;
  const Matrix<T> scale_;  // what the scale becomes if the trial point is accepted
  View<T> lower_{}, upper_{};
  bool accepted_ = false;
};

}  // namespace fullqr::FULLQR_TARGET
