// The linear problem of one curve. torch_fullqr/_fit/linear/projection.py is the same in torch.
#pragma once

#include "fit/active_set.h"
#include "fit/program.h"

namespace fullqr::FULLQR_TARGET {

// min |weights (y - offset - Phi c) + shift|. The columns have room for a pack after their end.
template <class R>
struct Target {
  const R *y, *weights, *shift;  // the last may be null
};

// A column that is dependent, or whose coefficient a bound holds, gives its place to a unit vector
// in rows of its own. So R is invertible, and its shape is the same for every problem.
template <class Team>
class Projection {
  using R = typename Team::Element;
  using Flag = FlagOf<R>;

 public:
  // The lower and upper bounds of the coefficients, which the caller may change.
  const Matrix<R> limits;
  // The coefficients, and then the offset's 1.
  const Matrix<R> c;
  // Of the weighted columns [Phi | y - offset | D].
  const Matrix<R> norms;

  // The factored matrix gets at least `least_rows` rows.
  FULLQR_FN Projection(Team& team, const Columns<R>& model, Index least_rows, double rank_tolerance)
      : limits(team.matrix(model.n, 2)),
        c(team.matrix(model.n + 1, 1)),
        norms(team.matrix(model.n + 1 + model.p, 1)),
        team_(team),
        model_(model),
        least_rows_(max(least_rows, model.n)),
        rank_tolerance_(rank_tolerance),
        set_(team, model.n, rank_tolerance),
        A_(team.matrix(most_rows() + Team::pack - 1, norms.rows)) {}

  FULLQR_FN Index most_rows() const { return max(model_.rows() + model_.n, least_rows_); }
  // The packed factors of Phi, beside Q^T [y - offset | D].
  FULLQR_FN Matrix<R> factored() const { return A_; }
  // 1 for the columns that were solved for.
  FULLQR_FN Matrix<R> live() const { return set_.live; }

  FULLQR_FN void set_limits(View<R> given, Index curve) const {
    team_.each(limits.rows, 2, [&](Index j, Index side) {
      limits(j, side) =
          given.data ? given(2 * j + side, curve) : constant<R>(side ? INFINITY : -INFINITY);
    });
  }

  // The sum of the norms of y and of the terms of the model, whose rounding the residual holds.
  FULLQR_FN R terms() const {
    R sum = norms[model_.n];
    for (Index j = 0; j < model_.n; ++j) sum += abs(c[j]) * norms[j];
    return sum;
  }

  FULLQR_OUTLINED void solve(const Target<R>& target, bool with_derivatives) {
    const Index m = model_.rows(), n = model_.n;
    A_.cols = with_derivatives ? norms.rows : n + 1;
    set_.reset();
    load(target, max(m, least_rows_));
    for (Index j = n; j < A_.cols; ++j) {
      const R size = norm(team_, A_.column(j));
      serially(team_, [&] { norms[j] = size; });
    }
    triangularize(team_, A_, n);
    serially(team_, [&] {
      for (Index j = 0; j < n; ++j) norms[j] = length(A_.block(0, j, j + 1, 1));
      substitute();
    });
    const Flag open = in_doubt();
    if (!any(open)) return;
    set_(A_, norms, limits, open);
    Flag changed = everywhere<R>(false);
    for (Index j = 0; j < n; ++j) changed = changed | (set_.live[j] == R{});
    if (any(changed)) {
      load(target, most_rows());
      leave_out();
      triangularize(team_, A_, n);
    }
    serially(team_, [&] {
      substitute();
      for (Index j = 0; j < n; ++j) {
        c[j] = min(max(select(set_.live[j] > R{}, c[j], set_.held[j]), limits(j, 0)), limits(j, 1));
      }
    });
  }

  // x = R^-1 x and x = R^-T x.
  FULLQR_FN void divide(Matrix<R> x) const {
    for (Index j = model_.n - 1; j >= 0; --j) {
      const R known = x[j] /= A_(j, j);
      for (Index i = 0; i < j; ++i) x[i] -= A_(i, j) * known;
    }
  }
  FULLQR_FN void divide_transposed(Matrix<R> x) const {
    for (Index j = 0; j < model_.n; ++j) {
      R sum = x[j];
      for (Index i = 0; i < j; ++i) sum -= A_(i, j) * x[i];
      x[j] = sum / A_(j, j);
    }
  }

 private:
  FULLQR_OUTLINED void load(const Target<R>& target, Index rows) {
    const Index m = model_.rows(), points = model_.points;
    A_.rows = rows;
    for (Index part = 0; part < model_.parts; ++part) {
      const Index first = part * points;
      const R *weights = target.weights + first, *y = target.y + first;
      for (Index j = 0; j < A_.cols; ++j) {
        R* out = &A_(first, j);
        const R* in = model_(j, part);
        if (j != model_.n) {
          team_.sweep(points, [=](auto at) { at.put(out, weighted(at(weights), at(in))); });
          continue;
        }
        team_.sweep(points, [=](auto at) { at.put(out, weighted(at(weights), at(y) - at(in))); });
        if (!target.shift) continue;
        const R* shift = target.shift + first;
        team_.sweep(points, [=](auto at) { at.put(out, at(out) + at(shift)); });
      }
    }
    if (rows > m) fill(team_, A_.block(m, 0, rows - m, A_.cols), 0);
  }

  FULLQR_FN void leave_out() const {
    const Index m = model_.rows();
    R* y = &A_(0, model_.n);
    for (Index j = 0; j < model_.n; ++j) {
      const R live = set_.live[j], held = set_.held[j];
      if (!any(live == R{})) continue;
      R* column = &A_(0, j);
      team_.sweep(m, [=](auto at) {
        at.put(y, at(y) - held * at(column));
        at.put(column, live * at(column));
      });
      serially(team_, [=] { column[m + j] = constant<R>(1) - live; });
    }
  }

  FULLQR_FN void substitute() const {
    for (Index j = 0; j < model_.n; ++j) c[j] = A_(j, model_.n);
    divide(c);
    c[model_.n] = constant<R>(1);
  }

  // Whether the rank may be deficient, or a bound matters. Unit columns have no singular value
  // below half their volume (Hong and Pan 1992).
  FULLQR_FN Flag in_doubt() const {
    R volume = constant<R>(1), poison = norms[model_.n];
    Flag doubt = everywhere<R>(false);
    for (Index j = 0; j < model_.n; ++j) {
      volume *= abs(A_(j, j)) / norms[j];
      poison += norms[j];
      doubt = doubt | (abs(A_(j, j)) <= constant<R>(tiny<R>)) | (c[j] <= limits(j, 0)) |
              (c[j] >= limits(j, 1));
    }
    return is_finite(poison) & (doubt | (volume < constant<R>(2 * rank_tolerance_)));
  }

  Team& team_;
  const Columns<R>& model_;
  const Index least_rows_;
  const double rank_tolerance_;
  ActiveSet<Team> set_;
  Matrix<R> A_;
};

}  // namespace fullqr::FULLQR_TARGET
