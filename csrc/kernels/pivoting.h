// QR with column pivoting (Businger and Golub), and the `pivots` kernel.
#pragma once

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
};

template <class Team>
class PivotedFactorization {
  using E = typename Team::Element;
  using R = RealOf<E>;
  // What is kept about each column. `exact` is `remaining` as last computed from the entries.
  // It is dead once `remaining` is at most `floor`.
  enum Field { remaining, exact, original, floor, position, fields };

 public:
  FULLQR_FN PivotedFactorization(Team& team, Index n)
      : team_(team), book_(team.reals(n, fields)), combination_(team.matrix(n, 1)) {}

  // Where column j was at the start.
  FULLQR_FN R origin(Index j) const { return book_(j, position); }
  FULLQR_FN R original_norm(Index j) const { return book_(j, original); }
  // The least live pivot over the largest norm of a column.
  FULLQR_FN R spread() const { return spread_; }

  // Factors the first n columns of the workspace matrix A into LAPACK's packed form, without tau,
  // and applies Q^H to the other columns. Returns the rank. A NaN norm counts as live.
  FULLQR_FN R operator()(Matrix<E> A, const PivotRule& rule) {
    const Matrix<R> book = book_;
    const Index m = A.rows, n = book.rows;
    R largest{}, poison{}, rank{};
    for (Index j = 0; j < n; ++j) {
      const R size = norm(team_, A.column(j));
      largest = max(largest, size);
      poison += size * R{};
      team_.each(1, 1, [=](Index, Index) {
        book(j, remaining) = book(j, exact) = book(j, original) = size;
        book(j, position) = constant<R>(static_cast<double>(j));
      });
    }
    const R lost = min(constant<R>(rule.underflow), largest * constant<R>(epsilon<E>));
    const R common =
        max(max(largest * constant<R>(rule.matrix_tolerance), lost), constant<R>(tiny<E>));
    const R tolerance = constant<R>(rule.column_tolerance);
    team_.each(n, 1, [=](Index j, Index) {
      book(j, floor) = max(common, tolerance * book(j, original)) + poison;
    });
    R least = largest, volume = constant<R>(1);
    for (Index j = 0; j < min(m, n); ++j) {
      const R live = bring_forward(A, j, rule, volume);
      if (!rule.exhaust && !any(live > R{})) break;
      rank += live;
      volume *= book(j, remaining) / book(j, original);
      const Matrix<E> v = A.column(j, j);
      const Reflector<E> h = make_reflector(team_, v);
      team_.reflect(v, conj(h.tau), A.block(j, j + 1, m - j, A.cols - j - 1));
      team_.each(1, 1, [=](Index, Index) { v[0] = h.beta; });
      least = select(live > R{}, min(least, abs(real(h.beta))), least);
      downdate(A, j);
    }
    spread_ = least / largest;
    return rank;
  }

 private:
  struct Choice {
    R column, live;  // live is 0 or 1
  };

  // Makes the best column the j-th, and returns 1 if it is live, else 0. `volume` is that of the
  // earlier columns at unit length.
  FULLQR_FN R bring_forward(Matrix<E> A, Index j, const PivotRule& rule, R volume) {
    const Matrix<R> book = book_;
    const R tolerance = constant<R>(rule.column_tolerance);
    while (true) {
      const Choice choice = choose(j, rule);
      exchange(A, j, choice.column);
      const R fraction = book(j, remaining) / book(j, original);
      // Unit columns have no singular value below half their volume (Hong and Pan 1992).
      const auto doubtful = (choice.live > R{}) & (volume * fraction < 2 * tolerance);
      if (!any(doubtful)) return choice.live;
      const auto noise = doubtful & (fraction <= tolerance * terms(A, j));
      if (!any(noise)) return choice.live;
      team_.each(1, 1, [=](Index, Index) {
        book(j, floor) = select(noise, 2 * book(j, original), book(j, floor));
      });
    }
  }

  // sqrt(1 + |c|^2), where c combines the first j columns to the part of column j that they span,
  // all at unit length. What is left of a dependent column is the rounding of all those terms.
  FULLQR_FN R terms(Matrix<E> A, Index j) const {
    const Matrix<E> x = combination_;
    const R scale = reciprocal(book_(j, original));
    team_.each(j, 1, [=](Index i, Index) { x[i] = A(i, j) * scale; });
    R sum = constant<R>(1);
    for (Index l = j - 1; l >= 0; --l) {
      const E known = x[l] * reciprocal(real(A(l, l)));
      sum += abs2(known * book_(l, original));
      team_.each(l, 1, [=](Index i, Index) { x[i] = multiply_add(x[i], A(i, l), -known); });
    }
    return sqrt(sum);
  }

  FULLQR_FN Choice choose(Index j, const PivotRule& rule) const {
    Choice best{};
    R best_score{};
    for (Index l = j; l < book_.rows; ++l) {
      const R size = book_(l, remaining), start = book_(l, original);
      const auto dead = size <= book_(l, floor);
      // Dead columns score below zero, in the order of their norms.
      const R score = select(dead, -reciprocal(size), rule.equilibrate ? size / start : size);
      const Choice next{constant<R>(static_cast<double>(l)), select(dead, R{}, constant<R>(1))};
      if (l == j) {
        best = next;
        best_score = score;
      }
      const auto better = score > best_score;
      best = {select(better, next.column, best.column), select(better, next.live, best.live)};
      best_score = select(better, score, best_score);
    }
    return best;
  }

  FULLQR_FN void exchange(Matrix<E> A, Index j, R column) {
    const Matrix<R> book = book_;
    for (Index l = j + 1; l < book.rows; ++l) {
      const auto chosen = column == constant<R>(static_cast<double>(l));
      if (!any(chosen)) continue;
      const auto swap = [=](auto& x, auto& y) {
        const auto old = x;
        x = select(chosen, y, x);
        y = select(chosen, old, y);
      };
      team_.each(A.rows, 1, [=](Index i, Index) { swap(A(i, j), A(i, l)); });
      team_.each(1, fields, [=](Index, Index f) { swap(book(j, f), book(l, f)); });
    }
  }

  // Removes row j from the norms. One that has lost half its digits to cancellation since it was
  // last exact is computed again (Drmac and Bujanovic 2008).
  FULLQR_FN void downdate(Matrix<E> A, Index j) {
    const Matrix<R> book = book_;
    const R one = constant<R>(1), limit = sqrt(constant<R>(epsilon<E>));
    team_.each(book.rows - j - 1, 1, [=](Index c, Index) {
      const Index l = j + 1 + c;
      const R size = book(l, remaining);
      const R kept = max(one - abs2(A(j, l) * reciprocal(size)), R{});
      const auto accurate = kept * abs2(size / book(l, exact)) > limit;
      book(l, remaining) = select(size == R{}, size, select(accurate, size * sqrt(kept), -one));
    });
    for (Index l = j + 1; l < book.rows; ++l) {
      const auto stale = book(l, remaining) < R{};
      if (!any(stale)) continue;
      const R size = norm(team_, A.column(l, j + 1));
      team_.each(1, 1, [=](Index, Index) {
        book(l, remaining) = select(stale, size, book(l, remaining));
        book(l, exact) = select(stale, size, book(l, exact));
      });
    }
  }

  Team& team_;
  Matrix<R> book_;
  Matrix<E> combination_;
  R spread_{};
};

// A -> the permutation, the rank and the spread, as elements. Options: a PivotRule's first four.
template <class Team>
FULLQR_FN void pivots_kernel(Team& team, const Call& call) {
  using E = typename Team::Element;
  const Index m = call.operands[0].rows, n = call.operands[0].cols;
  const PivotRule rule{call.options[0] != 0, call.options[1], call.options[2], call.options[3],
                       true};
  auto A_in = team.input(call.operands[0]);
  auto order_out = team.output(call.operands[1]), rank_out = team.output(call.operands[2]);
  auto spread_out = team.output(call.operands[3]);
  const auto A = team.matrix(m, n);
  PivotedFactorization<Team> factor(team, n);
  while (team.next()) {
    const auto order = team.target(order_out), rank = team.target(rank_out);
    const auto spread = team.target(spread_out);
    team.copy(A, team.read(A_in));
    const auto found = factor(A, rule);
    team.each(n, 1, [&](Index j, Index) { order[j] = from_real<E>(factor.origin(j)); });
    team.each(1, 1, [&](Index, Index) {
      rank[0] = from_real<E>(found);
      spread[0] = from_real<E>(factor.spread());
    });
    team.flush(order_out);
    team.flush(rank_out);
    team.flush(spread_out);
  }
}

}  // namespace fullqr::FULLQR_TARGET
