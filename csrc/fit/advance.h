// One trust-region iteration. torch_fullqr/_fit/iteration/advance.py is the same in torch, and
// gives the reasons for its rules and constants.
#pragma once

#include "fit/step.h"

namespace fullqr::FULLQR_TARGET {

template <class R>
FULLQR_FN R code(Status status) {
  return constant<R>(static_cast<int>(status));
}

// What a fit carries from one iteration to the next.
template <class R>
struct State {
  Linearization<R> L;  // at alpha
  Matrix<R> vectors, scalars;

  template <class Team>
  FULLQR_FN State(Team& team, Index k)
      : L(new_linearization(team, k)),
        vectors(team.matrix(k, Vectors::count)),
        scalars(team.matrix(Scalars::count, 1)) {}

  FULLQR_FN Matrix<R> lower() const { return vectors.column(Vectors::lower); }
  FULLQR_FN Matrix<R> upper() const { return vectors.column(Vectors::upper); }
  FULLQR_FN Matrix<R> alpha() const { return vectors.column(Vectors::alpha); }
  FULLQR_FN Matrix<R> trial() const { return vectors.column(Vectors::trial); }
  FULLQR_FN Matrix<R> scale() const { return vectors.column(Vectors::scale); }
  FULLQR_FN R& radius() const { return scalars[Scalars::radius]; }
  FULLQR_FN R& removable() const { return scalars[Scalars::removable]; }
  FULLQR_FN R& status() const { return scalars[Scalars::status]; }
  FULLQR_FN R& accepted() const { return scalars[Scalars::accepted]; }
  FULLQR_FN FlagOf<R> is_running() const { return status() == code<R>(Status::running); }
};

template <class R>
class TrustRegion {
  using Flag = FlagOf<R>;

 public:
  const State<R> s;

  template <class Team>
  FULLQR_FN TrustRegion(Team& team, Index k, Stepping stepping)
      : s(team, k),
        k_(k),
        stepping_(stepping),
        subproblem_(team, k),
        scale_(team.matrix(k, 1)),
        scaled_(team.matrix(k, 1)) {}

  // Given the linearization at the trial point, accepts or rejects that point and then stops or
  // proposes another. In the `first` iteration the trial point is the start. `slack` is
  // what the coefficients can still remove. It runs serially.
  FULLQR_OUTLINED void advance(Linearization<R> L, R slack, bool first, bool last) const {
    const Flag running = s.is_running();
    R poison = L.noise() + L.size();
    for (Index l = 0; l < k_; ++l) {
      const R size = L.norm(l);
      poison += size + abs(L(l, k_));
      scale_[l] = max(s.scale()[l], size);
    }
    const Flag finite = is_finite(poison);
    Flag dependent = release(L, s.trial(), scale_);
    const R removable =
        any(slack != R{}) ? length(subproblem_.removable(), slack) : subproblem_.removable();
    const Flag polishing = first ? everywhere<R>(false) : at_floor();
    const Flag accepted = running & (first ? finite : judge(L, finite, polishing, removable));
    accept(accepted, L, removable);
    if (any(running & is_not(accepted))) dependent = release(s.L, s.alpha(), s.scale());
    const R residual = s.L.size(), noise = s.L.noise();
    if (first) {
      for (Index l = 0; l < k_; ++l) scaled_[l] = subproblem_.free[l] * s.scale()[l] * s.alpha()[l];
      s.radius() =
          max(constant<R>(first_radius) * length(scaled_), constant<R>(least_radius) * residual);
    }

    const Flag stuck = is_not(s.radius() > noise);
    const Flag stationary =
        (s.removable() <= max(constant<R>(stepping_.tolerance) * residual, noise)) |
        (polishing & is_not(accepted)) | ((stuck | everywhere<R>(last)) & at_floor());
    R status =
        select(stuck, code<R>(Status::stalled), code<R>(last ? Status::max_iter : Status::running));
    status = select(stationary,
                    select(dependent, code<R>(Status::undetermined), code<R>(Status::converged)),
                    status);
    if (first) status = select(finite, status, code<R>(Status::bad_start));
    s.status() = select(running, status, s.status());
    propose();
  }

 private:
  static constexpr double blur_margin = 16, first_radius = 0.25, least_radius = 0.01;

  // The relative change in |r|^2 that rounding can hide.
  FULLQR_FN R blur() const { return constant<R>(blur_margin) * s.L.noise() / s.L.size(); }
  FULLQR_FN Flag at_floor() const { return abs2(s.removable() / s.L.size()) <= blur(); }

  // Frees the parameters that no bound holds, and resets the subproblem.
  FULLQR_OUTLINED Flag release(Linearization<R> L, Matrix<R> alpha, Matrix<R> scale) const {
    for (Index l = 0; l < k_; ++l) {
      const Flag low = alpha[l] <= s.lower()[l], high = alpha[l] >= s.upper()[l];
      R gradient{};
      if (any(low ^ high)) {
        for (Index i = 0; i <= l; ++i) gradient += L(i, l) / scale[l] * L(i, k_);
      }
      const Flag held = (low & high) | (low & (gradient > R{})) | (high & (gradient < R{}));
      subproblem_.free[l] = indicator<R>(is_not(held));
    }
    return subproblem_.reset(L, scale);
  }

  // Whether to accept the trial point. Updates the radius.
  FULLQR_FN Flag judge(Linearization<R> L, Flag finite, Flag polishing, R removable) const {
    const auto step = [&](Index l) { return s.trial()[l] - s.alpha()[l]; };
    const R residual = s.L.size();
    R slope{}, curvature{};
    Flag lands = everywhere<R>(false);
    for (Index i = 0; i < k_; ++i) {
      R change{};
      for (Index l = i; l < k_; ++l) change += s.L(i, l) * step(l);
      change /= residual;
      slope += change * (s.L(i, k_) / residual);
      curvature += abs2(change);
      const R trial = s.trial()[i];
      lands = lands | ((step(i) != R{}) & ((trial == s.lower()[i]) | (trial == s.upper()[i])));
      scaled_[i] = s.scale()[i] * step(i);
    }
    const R predicted = -2 * slope - curvature, hidden = blur(), size = length(scaled_);
    const R actual = select(finite, 1 - abs2(L.size() / residual), constant<R>(-INFINITY));
    const Flag no_worse = actual >= -hidden;
    R ratio = select(predicted > R{}, actual / predicted, indicator<R>(actual > hidden));
    ratio = select(lands & (abs(predicted) <= hidden), indicator<R>(no_worse), ratio);
    ratio = select(polishing, indicator<R>(no_worse & (removable < s.removable())), ratio);

    const R vertex = slope / (2 * slope + actual), tenth = constant<R>(0.1), radius = s.radius();
    const R shrunk =
        select(vertex > tenth, min(vertex, constant<R>(0.5)), tenth) * min(radius, size);
    s.radius() = select(ratio >= constant<R>(0.75), max(radius, 2 * size),
                        select(ratio >= constant<R>(0.25), radius, shrunk));
    return ratio >= constant<R>(1e-4);
  }

  FULLQR_FN void accept(Flag accepted, Linearization<R> L, R removable) const {
    for (Index l = 0; l <= k_; ++l) {
      for (Index i = 0; i < k_ + 2; ++i) s.L(i, l) = select(accepted, L(i, l), s.L(i, l));
    }
    for (Index l = 0; l < k_; ++l) {
      s.alpha()[l] = select(accepted, s.trial()[l], s.alpha()[l]);
      s.scale()[l] = select(accepted, scale_[l], s.scale()[l]);
    }
    s.removable() = select(accepted, removable, s.removable());
    s.accepted() = indicator<R>(accepted);
  }

  // Parameters that would cross a bound are pinned to it, and the others are solved for again. A
  // fit that has ended stays at alpha.
  FULLQR_FN void propose() const {
    const Flag running = s.is_running();
    const R radius = select(running, s.radius(), constant<R>(INFINITY));
    for (Index l = 0; l < k_; ++l) s.trial()[l] = s.alpha()[l];
    for (bool again = any(running); again;) {
      subproblem_.solve(s.L, radius, stepping_.damped);
      again = false;
      for (Index l = 0; l < k_; ++l) {
        const Flag moves = running & (subproblem_.free[l] > R{});
        const R wanted = s.alpha()[l] + subproblem_.step[l], lower = s.lower()[l],
                upper = s.upper()[l];
        s.trial()[l] = select(moves, min(max(wanted, lower), upper), s.trial()[l]);
        const Flag pinned = moves & ((wanted < lower) | (wanted > upper));
        if (!any(pinned)) continue;
        subproblem_.free[l] = select(pinned, R{}, subproblem_.free[l]);
        subproblem_.step[l] = select(pinned, s.trial()[l] - s.alpha()[l], subproblem_.step[l]);
        again = true;
      }
      if (again) subproblem_.factor(s.L, R{});
    }
  }

  const Index k_;
  const Stepping stepping_;
  const Subproblem<R> subproblem_;
  const Matrix<R> scale_;  // what the scale becomes if the trial point is accepted
  const Matrix<R> scaled_;
};

}  // namespace fullqr::FULLQR_TARGET
