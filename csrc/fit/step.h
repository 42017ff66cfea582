// The linear subproblem of one iteration. torch_fullqr/_fit/iteration/step.py is the same in torch.
#pragma once

#include "fit/linearize.h"

namespace fullqr::FULLQR_TARGET {

// Minimizes |J s + r| over the free parameters, on J with its columns divided by `scale`. It is
// small, so all of it runs serially.
template <class R>
class Subproblem {
  using Flag = FlagOf<R>;

 public:
  // 1 for a free parameter, and the step. Where a parameter is not free, the caller sets that.
  const Matrix<R> free, step;

  template <class Team>
  FULLQR_FN Subproblem(Team& team, Index k)
      : free(team.matrix(k, 1)),
        step(team.matrix(k, 1)),
        k_(k),
        U_(team.matrix(k + 1, k)),
        row_(team.matrix(k + 1, 1)),
        unit_(team.matrix(k, 1)),
        s_(team.matrix(k, 1)) {}

  // Starts on a linearization. Holds each free parameter whose column depends on those before it
  // to within its rounding error, and returns whether there was one.
  FULLQR_FN Flag reset(Linearization<R> L, Matrix<R> scale) const {
    for (Index l = 0; l < k_; ++l) {
      unit_[l] = reciprocal(select(scale[l] > constant<R>(tiny<R>), scale[l], constant<R>(1)));
      step[l] = R{};
    }
    factor(L, R{});
    Flag dependent = everywhere<R>(false);
    for (Index l = 0; l < k_; ++l) {
      const R error = constant<R>(error_margin) * L.error(l) * unit_[l];
      const Flag lost =
          (free[l] > R{}) & (abs(U_(l, l)) <= max(error, constant<R>(abs2(epsilon<R>))));
      if (!any(lost)) continue;
      free[l] = select(lost, R{}, free[l]);
      dependent = dependent | lost;
      factor(L, R{});
    }
    return dependent;
  }

  // The norm of the part of r that the free parameters can remove, after reset().
  FULLQR_FN R removable() const {
    for (Index l = 0; l < k_; ++l) s_[l] = U_(k_, l);
    return length(s_);
  }

  // Factors [J r; sqrt(damping) I 0] by Givens rotations, with a unit row for each held parameter.
  FULLQR_OUTLINED void factor(Linearization<R> L, R damping) const {
    const R root = any(damping != R{}) ? sqrt(damping) : R{};
    for (Index l = 0; l < k_; ++l) {
      for (Index j = l; j <= k_; ++j) U_(j, l) = R{};
      U_(l, l) = select(free[l] > R{}, root, constant<R>(1));
    }
    for (Index i = 0; i < k_; ++i) {
      row_[k_] = L(i, k_);
      for (Index l = i; l < k_; ++l) {
        row_[l] = select(free[l] > R{}, L(i, l) * unit_[l], R{});
        row_[k_] += select(free[l] > R{}, R{}, L(i, l) * step[l]);
      }
      rotate_in(i);
    }
  }

  // Finds a step whose scaled length is at most about `radius`, after factor(0). The damping comes
  // from Newton's method on 1 / |s|, which approaches its root from below (Moré 1978).
  FULLQR_FN void solve(Linearization<R> L, R radius, bool damped) const {
    const R longest = constant<R>(radius_slack) * radius, one = constant<R>(1);
    R size = back_substitute(), damping{};
    for (int i = 0; damped && i < damping_iterations && any(size > longest); ++i) {
      for (Index l = 0; l < k_; ++l) row_[l] = s_[l] / size;
      for (Index l = 0; l < k_; ++l) {
        const R known = row_[l] /= U_(l, l);
        for (Index j = l + 1; j < k_; ++j) row_[j] -= U_(j, l) * known;
      }
      const R more = (size / radius - one) / abs2(length(row_.block(0, 0, k_, 1)));
      damping = select(size > longest, damping + more, damping);
      factor(L, damping);
      size = back_substitute();
    }
    const R fraction = select(size > longest, radius / size, one);
    for (Index l = 0; l < k_; ++l) {
      step[l] = select(free[l] > R{}, fraction * s_[l] * unit_[l], step[l]);
    }
  }

 private:
  // step.py gives the reasons for these.
  static constexpr double error_margin = 4, radius_slack = 1.1;
  static constexpr int damping_iterations = 10;

  FULLQR_FN void rotate_in(Index first) const {
    const R one = constant<R>(1);
    for (Index l = first; l < k_; ++l) {
      const R a = U_(l, l), b = row_[l];
      const Flag turns = b != R{}, mixes = turns & (a != R{});
      if (!any(turns)) continue;
      R cosine = select(turns, R{}, one), sine = select(turns, copysign(one, b), R{});
      if (any(mixes)) {
        const R size = length(a, b);
        cosine = select(mixes, a / size, cosine);
        sine = select(mixes, b / size, sine);
      }
      for (Index j = l; j <= k_; ++j) {
        const R upper = U_(j, l);
        U_(j, l) = cosine * upper + sine * row_[j];
        row_[j] = cosine * row_[j] - sine * upper;
      }
    }
  }

  // Leaves the scaled step in s_ and returns its length.
  FULLQR_FN R back_substitute() const {
    for (Index l = k_ - 1; l >= 0; --l) {
      R sum = -U_(k_, l);
      for (Index j = l + 1; j < k_; ++j) sum -= U_(j, l) * s_[j];
      s_[l] = sum / U_(l, l);
    }
    return length(s_);
  }

  const Index k_;
  const Matrix<R> U_;  // column l is row l of the triangular factor
  const Matrix<R> row_, unit_, s_;
};

}  // namespace fullqr::FULLQR_TARGET
