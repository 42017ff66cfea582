// QR with column pivoting (Businger and Golub), and the `pivots` kernel.
#pragma once

#include "kernels/exchange.h"
#include "kernels/householder.h"

namespace fullqr::FULLQR_TARGET {

// A column is live while what remains of its norm exceeds every threshold. Live columns are chosen
// before the others, and the rank is the number of live pivots.
struct PivotRule {
  bool equilibrate;  // compare remaining norms as fractions of the original ones
  // Relative to the norm of the terms in the combination of columns that leaves this remainder.
  double column_tolerance;
  double matrix_tolerance;  // relative to the largest column
  double underflow;         // absolute, for a remainder that is also lost beside the largest column
  bool exhaust;             // go on after the last live column
  bool by_rows = false;     // also bring each column's largest entry up (Powell and Reid)
  double margin = 1;        // a live pivot within this factor of `column_tolerance` is marginal
};

template <class Team>
class PivotedFactorization {
  using E = typename Team::Element;
  using R = RealOf<E>;
  // What is kept about each column. `exact` is `remaining` as last computed from the entries.
  // It is dead once `remaining` is at most `floor`.
  enum Field { remaining, exact, original, floor, position, fields };
  static constexpr Index panel = pivoting_panel, panels_from = pivoting_panels_from;

 public:
  FULLQR_FN PivotedFactorization(Team& team, Index n)
      : team_(team),
        columns_(team.reals(n, fields)),
        vectors_(team.matrix(n, 2)),
        others_(team.places(n, 2)),
        pending_(team.matrix(n, Team::has_panels && n >= panels_from ? panel + 2 : 0)) {}

  // Where column j was at the start.
  FULLQR_FN R origin(Index j) const { return columns_(j, position); }
  FULLQR_FN R original_norm(Index j) const { return columns_(j, original); }
  // The least live pivot over the largest norm of a column.
  FULLQR_FN R spread() const { return spread_; }
  FULLQR_FN MaskOf<E> marginal() const { return marginal_; }
  // These have an entry for each step. Those after a lane's last change nothing.
  FULLQR_FN Matrix<E> tau() const { return vectors_.block(0, 1, steps_, 1); }
  FULLQR_FN Exchanges<Team> columns() const { return {others_.block(0, 0, steps_, 1)}; }
  FULLQR_FN Exchanges<Team> rows() const { return {others_.block(0, 1, steps_, 1)}; }

  // Factors up to n columns of the workspace matrix A into LAPACK's packed form, and applies Q^H to
  // any others. Returns the rank, which is at most `most`. A NaN norm counts as live. `slack`
  // multiplies the column tolerance.
  FULLQR_OUTLINED R operator()(Matrix<E> A, const PivotRule& rule, R most = constant<R>(INFINITY),
                               R slack = constant<R>(1)) {
    const Index m = A.rows, n = n_ = min(columns_.rows, A.cols);
    const Matrix<R> columns = columns_;
    const Matrix<E> taus = vectors_.column(1);
    const auto others = others_;
    const bool defers = pending_.cols && A.cols == n && m >= panels_from && team_.panel(m, n) < n;
    R largest{}, poison{}, rank{};
    for (Index j = 0; j < n; ++j) {
      const R size = norm(team_, A.column(j));
      largest = max(largest, size);
      poison += size * R{};
      team_.each(1, 1, [=](Index, Index) {
        columns(j, remaining) = columns(j, exact) = columns(j, original) = size;
        columns(j, position) = constant<R>(static_cast<double>(j));
      });
    }
    const R lost = min(constant<R>(rule.underflow), largest * constant<R>(epsilon<E>));
    const R common =
        max(max(largest * constant<R>(rule.matrix_tolerance), lost), constant<R>(tiny<E>));
    const R tolerance = constant<R>(rule.column_tolerance) * slack;
    team_.each(n, 1, [=](Index j, Index) {
      columns(j, floor) = max(common, tolerance * columns(j, original)) + poison;
    });
    R least = largest, volume = constant<R>(1);
    marginal_ = MaskOf<E>{};
    Index j = 0;
    for (; j < min(m, n); ++j) {
      const auto live = bring_forward(A, j, rule, tolerance, volume, rank < most);
      if (!rule.exhaust && !any(live)) break;
      const auto active = rule.exhaust ? !MaskOf<E>{} : live;
      rank = select(live, rank + constant<R>(1), rank);
      most = select(active, most, rank);
      volume *= columns(j, remaining) / columns(j, original);
      const Matrix<E> v = A.column(j, j);
      catch_up(A, j, 1);
      const PlaceOf<E> row =
          select(active, rule.by_rows ? largest_entry(A, j) : place<E>(j), place<E>(j));
      if (rule.by_rows) exchange(team_, A, j, row, true);
      const Reflector<E> h = make_reflector(team_, v);
      const E tau = select(active, h.tau, E{});
      if (defers) {
        defer(A, j, conj(tau));
      } else {
        team_.reflect(v, conj(tau), A.block(j, j + 1, m - j, A.cols - j - 1));
      }
      team_.each(1, 1, [=](Index, Index) {
        v[0] = h.beta;
        taus[j] = tau;
        others(j, 1) = row;
      });
      least = select(live, min(least, abs(real(h.beta))), least);
      downdate(A, j);
    }
    catch_up_all(A, steps_ = j);
    spread_ = least / largest;
    return rank;
  }

 private:
  struct Choice {
    PlaceOf<E> column;
    MaskOf<E> live;
  };

  // Makes the best column the j-th, and says whether it is live. `volume` is that of the earlier
  // columns at unit length, and `wanted` is false where the rank may not grow.
  FULLQR_FN MaskOf<E> bring_forward(Matrix<E> A, Index j, const PivotRule& rule, R tolerance,
                                    R volume, MaskOf<E> wanted) {
    const Matrix<R> columns = columns_;
    const auto others = others_;
    const R margin = constant<R>(rule.margin);
    while (true) {
      const Choice choice = choose(j, rule);
      const MaskOf<E> live = choice.live & wanted;
      const PlaceOf<E> other =
          rule.exhaust ? choice.column : select(live, choice.column, place<E>(j));
      exchange_columns(A, j, other);
      const R fraction = columns(j, remaining) / columns(j, original);
      // Unit columns have no singular value below half their volume (Hong and Pan 1992).
      const auto doubtful = live & (volume * fraction < 2 * margin * tolerance);
      const R limit = any(doubtful) ? tolerance * terms(A, j) : R{};
      const auto noise = doubtful & (fraction <= limit);
      if (!any(noise)) {
        marginal_ = marginal_ | (doubtful & (fraction <= margin * limit));
        team_.each(1, 1, [=](Index, Index) { others(j, 0) = other; });
        return live;
      }
      team_.each(1, 1, [=](Index, Index) {
        columns(j, floor) = select(noise, 2 * columns(j, original), columns(j, floor));
      });
      exchange_columns(A, j, other);  // back, so that a step is one exchange
    }
  }

  // sqrt(1 + |c|^2), where c combines the first j columns to the part of column j that they span,
  // all at unit length. What is left of a dependent column is the rounding of all those terms.
  FULLQR_FN R terms(Matrix<E> A, Index j) const {
    const Matrix<E> x = vectors_;
    const R scale = reciprocal(columns_(j, original));
    team_.each(j, 1, [=](Index i, Index) { x[i] = A(i, j) * scale; });
    R sum = constant<R>(1);
    for (Index l = j - 1; l >= 0; --l) {
      const E known = x[l] * reciprocal(real(A(l, l)));
      sum += abs2(known * columns_(l, original));
      team_.each(l, 1, [=](Index i, Index) { x[i] = multiply_add(x[i], A(i, l), -known); });
    }
    return sqrt(sum);
  }

  FULLQR_FN Choice choose(Index j, const PivotRule& rule) const {
    Choice best{};
    R best_score{};
    for (Index l = j; l < n_; ++l) {
      const R size = columns_(l, remaining), start = columns_(l, original);
      const auto dead = size <= columns_(l, floor);
      // Dead columns score below zero, in the order of their norms.
      const R score = select(dead, -reciprocal(size), rule.equilibrate ? size / start : size);
      const auto better = l == j ? !MaskOf<E>{} : score > best_score;
      best.column = select(better, place<E>(l), best.column);
      best.live = (better & !dead) | (best.live & !better);
      best_score = select(better, score, best_score);
    }
    return best;
  }

  FULLQR_FN PlaceOf<E> largest_entry(Matrix<E> A, Index j) const {
    PlaceOf<E> row = place<E>(j);
    R largest = magnitude(A(j, j));
    for (Index i = j + 1; i < A.rows; ++i) {
      const R size = magnitude(A(i, j));
      row = select(size > largest, place<E>(i), row);
      largest = max(largest, size);
    }
    return row;
  }

  FULLQR_FN void exchange_columns(Matrix<E> A, Index j, PlaceOf<E> other) {
    exchange(team_, A.columns(0, n_), j, other);
    exchange(team_, columns_, j, other, true);
    if (deferred_) exchange(team_, pending_.columns(0, deferred_), j, other, true);
  }

  // From row j on, a later column l lacks -Y pending_(l, :)^T, for the last `deferred_` reflectors
  // Y. This applies one more to row j alone.
  FULLQR_FN void defer(Matrix<E> A, Index j, E tau) {
    if constexpr (Team::has_panels) {
      const Index first = j - deferred_, rest = n_ - j - 1;
      const Matrix<E> dots = pending_.column(panel),
                      pending = pending_.block(j + 1, 0, rest, panel + 2);
      const Matrix<E> sum = pending.column(panel), row = pending.column(panel + 1);
      team_.dots(dots.column(0, first), A.column(j, j), A.block(j, first, A.rows - j, n_ - first));
      team_.each(rest, 1, [=](Index l, Index) { row[l] = A(j, j + 1 + l); });
      for (Index c = 0; c < deferred_; ++c) {
        const E overlap = -dots[first + c], y = -A(j, first + c);
        team_.each(rest, 1, [=](Index l, Index) {
          sum[l] = multiply_add(sum[l], pending(l, c), overlap);
          row[l] = multiply_add(row[l], pending(l, c), y);
        });
      }
      const Matrix<E> next = pending.column(deferred_++);
      team_.each(rest, 1, [=](Index l, Index) {
        next[l] = tau * sum[l];
        A(j, j + 1 + l) = row[l] - next[l];
      });
    }
  }

  // Brings `count` columns up to date, from the j-th on.
  FULLQR_FN void catch_up(Matrix<E> A, Index j, Index count) const {
    if constexpr (Team::has_panels) {
      if (!deferred_) return;
      team_.multiply(A.block(j, j, A.rows - j, count), Update::subtract,
                     A.block(j, j - deferred_, A.rows - j, deferred_),
                     pending_.view().block(j, 0, count, deferred_).transposed());
    }
  }

  FULLQR_FN void catch_up_all(Matrix<E> A, Index j) {
    catch_up(A, j, n_ - j);
    deferred_ = 0;
  }

  // Removes row j from the norms. One that has lost half its digits to cancellation since it was
  // last exact is computed again (Drmac and Bujanovic 2008).
  FULLQR_FN void downdate(Matrix<E> A, Index j) {
    const Matrix<R> columns = columns_;
    const R one = constant<R>(1), limit = sqrt(constant<R>(epsilon<E>));
    team_.each(n_ - j - 1, 1, [=](Index c, Index) {
      const Index l = j + 1 + c;
      const R size = columns(l, remaining);
      const R kept = max(one - abs2(A(j, l) * reciprocal(size)), R{});
      const auto accurate = kept * abs2(size / columns(l, exact)) > limit;
      columns(l, remaining) = select(size == R{}, size, select(accurate, size * sqrt(kept), -one));
    });
    if (deferred_ == panel) catch_up_all(A, j + 1);
    for (Index l = j + 1; l < n_; ++l) {
      const auto stale = columns(l, remaining) < R{};
      if (!any(stale)) continue;
      catch_up_all(A, j + 1);
      const R size = norm(team_, A.column(l, j + 1));
      team_.each(1, 1, [=](Index, Index) {
        columns(l, remaining) = select(stale, size, columns(l, remaining));
        columns(l, exact) = select(stale, size, columns(l, exact));
      });
    }
  }

  Team& team_;
  Matrix<R> columns_;
  Matrix<E> vectors_;  // scratch, and tau
  Matrix<PlaceOf<E>> others_;
  Matrix<E> pending_;  // and two columns of scratch
  Index n_ = 0, steps_ = 0, deferred_ = 0;
  R spread_{};
  MaskOf<E> marginal_{};
};

// The order and the rank are written as elements.
template <class Team>
FULLQR_FN void pivots_kernel(Team& team, const PivotsCall& call) {
  using E = typename Team::Element;
  const Index m = call.A.rows, n = call.A.cols;
  const PivotRule rule{call.equilibrate, call.column_tolerance, call.matrix_tolerance,
                       call.underflow, true};
  auto A_in = team.input(call.A), slack_in = team.input(call.slack);
  auto order_out = team.output(call.order), rank_out = team.output(call.rank);
  const auto A = team.matrix(m, n);
  PivotedFactorization<Team> factor(team, n);
  while (team.next()) {
    const auto order = team.target(order_out), rank = team.target(rank_out);
    team.copy(A, team.read(A_in));
    make_safe(team, A);
    const auto slack = slack_in ? real(team.read(slack_in)(0, 0)) : constant<RealOf<E>>(1);
    const auto found = factor(A, rule, constant<RealOf<E>>(INFINITY), slack);
    team.each(n, 1, [&](Index j, Index) { order[j] = from_real<E>(factor.origin(j)); });
    team.each(1, 1, [&](Index, Index) { rank[0] = from_real<E>(found); });
    team.flush(order_out);
    team.flush(rank_out);
  }
}

}  // namespace fullqr::FULLQR_TARGET
