// Which coefficients a least-squares problem determines, when columns may be dependent and
// coefficients bounded. torch_fullqr/_fit/linear/bounded.py is the same in torch.
#pragma once

#include "fit/team.h"
#include "kernels/pivoting.h"

namespace fullqr::FULLQR_TARGET {

// Lawson and Hanson's method with two-sided bounds, started with every coefficient free.
template <class Team>
class ActiveSet {
  using R = typename Team::Element;
  using Flag = FlagOf<R>;

 public:
  // 1 for the columns to solve for, and the coefficients of the others.
  const Matrix<R> live, held;

  FULLQR_FN ActiveSet(Team& team, Index n, double rank_tolerance)
      : live(team.matrix(n, 1)),
        held(team.matrix(n, 1)),
        team_(team),
        n_(n),
        rule_{true, rank_tolerance, 0, 0, false},
        factor_(team, n),
        S_(team.matrix(n, n + 1)),
        vectors_(team.matrix(n, 5)),
        busy_(team.matrix(1, 1)) {}

  // Takes every column as live.
  FULLQR_FN void reset() const {
    serially(team_, [&] {
      for (Index j = 0; j < n_; ++j) {
        live[j] = constant<R>(1);
        held[j] = R{};
      }
    });
  }

  // Decides the problems that are `open`, from the triangle [R | b] and the norms of its columns.
  FULLQR_OUTLINED void operator()(Matrix<R> T, Matrix<R> norms, Matrix<R> limits, Flag open) {
    serially(team_, [&] {
      for (Index j = 0; j < n_; ++j) {
        c()[j] = min(max(R{}, limits(j, 0)), limits(j, 1));
        free()[j] = indicator<R>(limits(j, 0) < limits(j, 1));
      }
    });
    // Exact arithmetic would end the loop, usually within n rounds. Rounding can make it cycle.
    for (Index round = 0; round < 6 * n_ && any(open); ++round) {
      serially(team_, [&] {
        for (Index j = 0; j < n_; ++j) {
          for (Index i = 0; i < n_; ++i) S_(i, j) = i > j ? R{} : weighted(free()[j], T(i, j));
        }
        find_residual(T, S_.column(n_));
      });
      const R rank = factor_(S_, rule_);
      serially(team_, [&] {
        find_step(rank);
        const Flag feasible = move(limits);
        for (Index j = 0; j < n_; ++j) {
          live[j] = select(open & feasible, solved()[j], live[j]);
          held[j] = select(open & feasible, select(solved()[j] > R{}, R{}, c()[j]), held[j]);
        }
        busy_[0] = indicator<R>(is_not(feasible) | release(T, norms, limits, feasible));
      });
      open = open & (busy_[0] > R{});
    }
  }

 private:
  FULLQR_FN Matrix<R> c() const { return vectors_.column(0); }
  FULLQR_FN Matrix<R> free() const { return vectors_.column(1); }
  FULLQR_FN Matrix<R> solved() const { return vectors_.column(2); }  // free and independent
  FULLQR_FN Matrix<R> step() const { return vectors_.column(3); }
  FULLQR_FN Matrix<R> scratch() const { return vectors_.column(4); }

  FULLQR_FN void find_residual(Matrix<R> T, Matrix<R> residual) const {
    for (Index i = 0; i < n_; ++i) residual[i] = T(i, n_);
    for (Index j = 0; j < n_; ++j) {
      for (Index i = 0; i <= j; ++i) residual[i] -= T(i, j) * c()[j];
    }
  }

  FULLQR_FN void find_step(R rank) const {
    const Matrix<R> x = S_.column(n_);
    for (Index j = 0; j < n_; ++j) step()[j] = solved()[j] = R{};
    for (Index j = n_ - 1; j >= 0; --j) {
      const Flag counts = constant<R>(double(j)) < rank;
      if (!any(counts)) continue;
      const R known = x[j] / S_(j, j);
      for (Index i = 0; i < j; ++i) x[i] = select(counts, x[i] - S_(i, j) * known, x[i]);
      for (Index l = 0; l < n_; ++l) {
        const Flag here = counts & (factor_.origin(j) == constant<R>(double(l)));
        step()[l] = select(here, known, step()[l]);
        solved()[l] = select(here, constant<R>(1), solved()[l]);
      }
    }
  }

  // Goes along the step until a coefficient reaches a bound, and holds it there. Returns whether
  // none did.
  FULLQR_FN Flag move(Matrix<R> limits) const {
    const Matrix<R> reach = scratch();
    const auto ahead = [&](Index j) { return select(step()[j] < R{}, limits(j, 0), limits(j, 1)); };
    const R beyond = constant<R>(2);
    R fraction = constant<R>(1);
    Flag feasible = everywhere<R>(true);
    for (Index j = 0; j < n_; ++j) {
      const R wanted = c()[j] + step()[j];
      const Flag crosses = (wanted < limits(j, 0)) | (wanted > limits(j, 1));
      reach[j] = select(crosses, min((ahead(j) - c()[j]) / step()[j], constant<R>(1)), beyond);
      fraction = min(fraction, reach[j]);
      feasible = feasible & is_not(crosses);
    }
    for (Index j = 0; j < n_; ++j) {
      const R moved = min(max(c()[j] + fraction * step()[j], limits(j, 0)), limits(j, 1));
      c()[j] = select(reach[j] <= fraction, ahead(j), moved);
      free()[j] = select(reach[j] <= fraction, R{}, free()[j]);
    }
    return feasible;
  }

  // Where `allowed`, frees the held coefficient with the steepest descent, if there is one.
  FULLQR_FN Flag release(Matrix<R> T, Matrix<R> norms, Matrix<R> limits, Flag allowed) const {
    const Matrix<R> residual = scratch();
    find_residual(T, residual);
    R terms = length(T.block(0, n_, n_, 1)), chosen = constant<R>(-1);
    for (Index j = 0; j < n_; ++j) terms += abs(c()[j]) * norms[j];
    R steepest = constant<R>(4 * epsilon<R>) * terms;
    for (Index j = 0; j < n_; ++j) {
      const Flag candidate = allowed & (free()[j] == R{}) & (limits(j, 0) < limits(j, 1));
      if (!any(candidate)) continue;
      const R unit = reciprocal(norms[j]);
      R descent{};
      for (Index i = 0; i <= j; ++i) descent += T(i, j) * unit * residual[i];
      descent = select(c()[j] > limits(j, 0), -descent, descent);
      const Flag steeper = candidate & (descent > steepest);
      steepest = select(steeper, descent, steepest);
      chosen = select(steeper, constant<R>(double(j)), chosen);
    }
    for (Index j = 0; j < n_; ++j) {
      free()[j] = select(chosen == constant<R>(double(j)), constant<R>(1), free()[j]);
    }
    return chosen >= R{};
  }

  Team& team_;
  const Index n_;
  const PivotRule rule_;
  PivotedFactorization<Team> factor_;
  const Matrix<R> S_, vectors_, busy_;
};

}  // namespace fullqr::FULLQR_TARGET
