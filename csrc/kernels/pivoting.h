// QR with column pivoting (Businger and Golub), and the `pivots` kernel.
#pragma once

#include "kernels/householder.h"

namespace fullqr::FULLQR_TARGET {

// A column is live while what remains of its norm exceeds both thresholds. Live columns are chosen
// before the others, and the rank is the number of live pivots.
struct PivotRule {
  bool equilibrate;         // compare remaining norms as fractions of the original ones
  double column_tolerance;  // relative to the column's original norm
  double matrix_tolerance;  // relative to the first pivot
  bool exhaust;             // go on after the last live column
};

template <class Team>
class PivotedFactorization {
  using E = typename Team::Element;
  using R = RealOf<E>;
  // What is kept about each column. `exact` is `remaining` as last computed from the entries.
  enum Field { remaining, exact, original, position, fields };

 public:
  FULLQR_FN PivotedFactorization(Team& team, Index n) : team_(team), book_(team.reals(n, fields)) {}

  // Where column j was at the start.
  FULLQR_FN R origin(Index j) const { return book_(j, position); }
  FULLQR_FN R original_norm(Index j) const { return book_(j, original); }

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
    const R floor = largest * constant<R>(rule.matrix_tolerance) + poison;
    for (Index j = 0; j < min(m, n); ++j) {
      const Choice choice = choose(j, rule, floor);
      if (!rule.exhaust && !any(choice.live > R{})) break;
      rank += choice.live;
      exchange(A, j, choice.column);
      const Matrix<E> v = A.column(j, j);
      const Reflector<E> h = make_reflector(team_, v);
      team_.reflect(v, conj(h.tau), A.block(j, j + 1, m - j, A.cols - j - 1));
      team_.each(1, 1, [=](Index, Index) { v[0] = h.beta; });
      downdate(A, j);
    }
    return rank;
  }

 private:
  struct Choice {
    R column, live;  // live is 0 or 1
  };

  FULLQR_FN Choice choose(Index j, const PivotRule& rule, R floor) const {
    Choice best{};
    R best_score{};
    for (Index l = j; l < book_.rows; ++l) {
      const R size = book_(l, remaining), start = book_(l, original);
      const auto dead = size <= max(floor, start * constant<R>(rule.column_tolerance));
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
};

// A -> the permutation and the rank, as floating-point numbers. Options: a PivotRule's first three.
template <class Team>
FULLQR_FN void pivots_kernel(Team& team, const Call& call) {
  using E = typename Team::Element;
  const Index m = call.operands[0].rows, n = call.operands[0].cols;
  const PivotRule rule{call.options[0] != 0, call.options[1], call.options[2], true};
  auto A_in = team.input(call.operands[0]);
  auto order_out = team.output(call.operands[1]), rank_out = team.output(call.operands[2]);
  const auto A = team.matrix(m, n);
  PivotedFactorization<Team> factor(team, n);
  while (team.next()) {
    const auto order = team.target(order_out), rank = team.target(rank_out);
    team.copy(A, team.read(A_in));
    const auto found = factor(A, rule);
    team.each(n, 1, [&](Index j, Index) { order[j] = from_real<E>(factor.origin(j)); });
    team.each(1, 1, [=](Index, Index) { rank[0] = from_real<E>(found); });
    team.flush(order_out);
    team.flush(rank_out);
  }
}

}  // namespace fullqr::FULLQR_TARGET
