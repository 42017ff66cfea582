// The linear subproblem of one iteration. torch_fullqr/_fit/iteration/step.py is the same in torch.
#pragma once

#include "fit/team.h"

namespace fullqr::FULLQR_TARGET {

// Minimizes |J s + r| over the free parameters. It is small, so it works in double precision, on J
// with its columns divided by `scale`.
template <class T>
class Subproblem {
 public:
  const Matrix<bool> free;
  // The step. Where a parameter is not free, the caller sets it.
  const Matrix<double> step;

  Subproblem(FitTeam<T>& team, Index k)
      : free(team.template array<bool>(k)),
        step(team.template array<double>(k)),
        k_(k),
        U_(team.template array<double>(k + 1, k)),
        row_(team.template array<double>(k + 1)),
        unit_(team.template array<double>(k)),
        s_(team.template array<double>(k)) {}

  // Starts on a linearization. Holds each free parameter whose column depends on those before it
  // to within its rounding error, and returns whether there was one.
  bool reset(Matrix<T> L, Matrix<T> scale) {
    L_ = L;
    for (Index l = 0; l < k_; ++l) {
      unit_[l] = scale[l] > 0 ? 1.0 / scale[l] : 1.0;
      step[l] = 0;
    }
    factor(0);
    bool dependent = false;
    for (Index l = 0; l < k_; ++l) {
      const double floor = max(error_margin * L(k_ + 1, l) * unit_[l], abs2(epsilon<T>));
      if (!free[l] || abs(U_(l, l)) > floor) continue;
      free[l] = false;
      dependent = true;
      factor(0);
    }
    return dependent;
  }

  // The norm of the part of r that the free parameters can remove, after reset().
  double removable() const {
    return length(k_, [&](Index l) { return U_(k_, l); });
  }

  // Factors [J r; sqrt(damping) I 0] by Givens rotations, with a unit row for each held parameter.
  void factor(double damping) {
    for (Index l = 0; l < k_; ++l) {
      for (Index j = l; j <= k_; ++j) U_(j, l) = 0;
      U_(l, l) = free[l] ? sqrt(damping) : 1;
    }
    for (Index i = 0; i < k_; ++i) {
      row_[k_] = L_(i, k_);
      for (Index l = i; l < k_; ++l) {
        row_[l] = free[l] ? L_(i, l) * unit_[l] : 0;
        if (!free[l]) row_[k_] += L_(i, l) * step[l];
      }
      rotate_in(i);
    }
  }

  // Finds a step whose scaled length is at most about `radius`, after factor(0). The damping comes
  // from Newton's method on 1 / |s|, which approaches its root from below (Moré 1978).
  void solve(double radius, bool damped) {
    double size = back_substitute(), damping = 0;
    for (int i = 0; damped && i < damping_iterations && size > radius_slack * radius; ++i) {
      for (Index l = 0; l < k_; ++l) row_[l] = s_[l] / size;
      for (Index l = 0; l < k_; ++l) {
        const double known = row_[l] /= U_(l, l);
        for (Index j = l + 1; j < k_; ++j) row_[j] -= U_(j, l) * known;
      }
      damping += (size / radius - 1) / abs2(length(k_, [&](Index l) { return row_[l]; }));
      factor(damping);
      size = back_substitute();
    }
    const double fraction = size > radius_slack * radius ? radius / size : 1;
    for (Index l = 0; l < k_; ++l) {
      if (free[l]) step[l] = fraction * s_[l] * unit_[l];
    }
  }

 private:
  // step.py gives the reasons for these.
  static constexpr double error_margin = 4, radius_slack = 1.1;
  static constexpr int damping_iterations = 10;

  void rotate_in(Index first) {
    for (Index l = first; l < k_; ++l) {
      const double a = U_(l, l), b = row_[l];
      if (b == 0) continue;
      const double size = a == 0 ? abs(b) : length(2, [=](Index i) { return i ? b : a; });
      const double cosine = a / size, sine = b / size;
      for (Index j = l; j <= k_; ++j) {
        const double upper = U_(j, l);
        U_(j, l) = cosine * upper + sine * row_[j];
        row_[j] = cosine * row_[j] - sine * upper;
      }
    }
  }

  // Leaves the scaled step in s_ and returns its length.
  double back_substitute() {
    for (Index l = k_ - 1; l >= 0; --l) {
      double sum = -U_(k_, l);
      for (Index j = l + 1; j < k_; ++j) sum -= U_(j, l) * s_[j];
      s_[l] = sum / U_(l, l);
    }
    return length(k_, [&](Index l) { return s_[l]; });
  }

  const Index k_;
  const Matrix<double> U_;  // column l is row l of the triangular factor
  const Matrix<double> row_, unit_, s_;
  Matrix<T> L_{};
};

}  // namespace fullqr::FULLQR_TARGET
