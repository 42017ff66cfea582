// A matrix of any shape and rank, factored as far as it needs. docs/solvers.md has the rules.
#pragma once

#include <new>

#include "kernels/pivoted_qr.h"
#include "kernels/regular.h"

namespace fullqr::FULLQR_TARGET {

// An object with workspace that most problems do not need. If the team cannot grow, `reserve`
// makes it at once.
template <class T>
class OnDemand {
 public:
  FULLQR_FN OnDemand() {}
  FULLQR_FN T* operator->() { return &value_; }
  FULLQR_FN const T* operator->() const { return &value_; }
  FULLQR_FN T& operator*() { return value_; }

  template <class Team, class... Arguments>
  FULLQR_FN void make(Team& team, Arguments... arguments) {
    if (!made_) new (&value_) T(team, arguments...);
    made_ = true;
  }
  template <class Team, class... Arguments>
  FULLQR_FN void reserve(Team& team, Arguments... arguments) {
    if constexpr (!Team::grows) make(team, arguments...);
  }

 private:
  union {
    T value_;
  };
  bool made_ = false;
};

// A P = Q L W. L has the live columns of the pivoted R at unit length, and W says how all columns
// combine them. W^H is factored in turn, so that its Q spans the rows of A P.
template <class Team>
class Truncation {
  using E = typename Team::Element;
  using Real = RealOf<E>;

 public:
  PivotedQR<Team> left, right;  // of A, with L as its triangle, and of W^H
  LightRows<Team> light;
  const Matrix<E> scratch;  // for a matrix that is to be pivoted

  FULLQR_OUTLINED Truncation(Team& team, Index m, Index n, Sides sides, RankRule rule)
      : left(team, m, n, sides),
        right(team, n, min(m, n), sides),
        light(team, m, n, rule.regular.like_size),
        scratch(team.matrix(min(m, n), n)),
        team_(team),
        rule_(rule),
        W_adjoint_(team.matrix(n, min(m, n))) {}

  FULLQR_OUTLINED void pivot(Matrix<E> A, const PivotRule& rule, Real most, Real slack) {
    left.factor(A, rule, most, slack);
    team_.copy(W_adjoint_.columns(0, left.R.rows), left.R.adjoint());
    unscale(left.triangle());
    left.prepare_triangle();
  }

  // Comes after `pivot`.
  FULLQR_OUTLINED void factor_rows() {
    const Index n = W_adjoint_.rows, r = left.R.rows, first = has_lanes<E> ? 0 : r / 64 * 64;
    const Matrix<E> X = W_adjoint_.columns(0, r);
    const Real rank = left.rank, noise = constant<Real>(rule_.noise);
    const auto& pivots = left.pivots;
    left.divide(X.block(first, 0, n - first, r), true);
    // The noise in a large dependent column must not stand in for a small independent one.
    for (Index i = 0; i < r; ++i) {
      team_.each(n, 1, [&](Index j, Index) {
        const Real size = pivots.original_norm(j);
        const E combined = select(magnitude(X(j, i)) <= noise * size, E{}, X(j, i));
        X(j, i) = select(is_live(j, rank), from_real<E>(i == j ? size : Real{}), combined);
      });
    }
    Real least = constant<Real>(INFINITY), largest{};
    for (Index j = 0; j < n; ++j) {
      least = j < r ? min(least, pivots.original_norm(j)) : least;
      largest = max(largest, pivots.original_norm(j));
    }
    right.factor_independent(X, rank, !any(light.suspect(least / largest)));
    right.prepare_triangle();
  }

  // Divides the live columns by the norms of those of A P, and zeroes the others.
  FULLQR_OUTLINED void unscale(Matrix<E> X) const {
    for (Index j = 0; j < X.cols; ++j) {
      const Real scale = reciprocal(left.pivots.original_norm(j));
      const auto live = is_live(j, left.rank);
      team_.each(X.rows, 1, [=](Index i, Index) { X(i, j) = select(live, X(i, j) * scale, E{}); });
    }
  }

  // X P, for its live columns, over the triangle of the pivoted R. Rows of A become those of Q.
  FULLQR_OUTLINED Matrix<E> to_basis(Matrix<E> X) const {
    left.columns.on_columns(team_, X);
    X = X.columns(0, left.R.rows);
    unscale(X);
    left.divide(X, false);
    return X;
  }

 private:
  Team& team_;
  RankRule rule_;
  Matrix<E> W_adjoint_;
};

// Tries ever more careful factorizations. Each matrix takes the first that suits it, whatever those
// in the other lanes need:
//
//     factors.start(A);
//     while (factors.next()) { use the factors where `factors.mask` holds }
template <class Team>
class AnyRank {
  using E = typename Team::Element;
  using Real = RealOf<E>;
  using Mask = MaskOf<E>;
  enum Route {
    regular,    // plain QR, of the adjoint if A is wide
    reduced,    // its R is pivoted
    confirmed,  // plain QR, after that has found full rank
    direct,     // A is pivoted: it is wide, or a blocked QR's errors may have passed for rank
    by_rows,    // with its rows too (Cox and Higham 1998)
  };

 public:
  const Index m, n;
  TallQR<Team> qr;
  OnDemand<Truncation<Team>> cut;
  Mask mask{};
  Real rank{}, scale{};  // the factors are those of scale * A

  // `height` is that of the matrices that A stands for, if they are taller.
  FULLQR_OUTLINED AnyRank(Team& team, Index rows, Index cols, Sides sides, RankRule rule,
                          Index height = 0)
      : m(rows),
        n(cols),
        qr(team, team.matrix(max(m, n), min(m, n)), sides),
        team_(team),
        sides_(sides),
        rule_(rule),
        test_(team, max(max(m, n), height), min(m, n), rule.regular) {
    cut.reserve(team, m, n, sides, rule);
  }

  FULLQR_FN void start(View<E> A) {
    start(A, constant<Real>(INFINITY));
    imposed_ = false;
  }

  FULLQR_FN void start(View<E> A, Real most) {
    A_ = A;
    most_ = most;
    imposed_ = true;
    route_ = -1;
    rows_ = A;
    slack_ = Real{};
  }

  // These may follow `start`, for a tall A that was reduced from another matrix: that matrix, for
  // the test of regularity, and its slack.
  FULLQR_FN void stands_for(View<E> rows) { rows_ = rows; }
  FULLQR_FN void set_slack(Real slack) { slack_ = slack; }

  FULLQR_OUTLINED bool next(bool only_regular = false) {
    while (++route_ <= (only_regular ? regular : by_rows)) {
      rank = constant<Real>(static_cast<double>(min(m, n)));
      mask = route_ == regular ? try_plain() : route_ == confirmed ? full_ : pivot();
      if (any(mask)) return true;
    }
    return false;
  }

  // Whether `qr` holds the factors. Otherwise `cut` does, of A or of the R of `qr`.
  FULLQR_FN bool is_plain() const { return route_ == regular || route_ == confirmed; }
  FULLQR_FN bool is_regular() const { return route_ == regular; }
  FULLQR_FN bool has_heavy_rows() const { return route_ == by_rows; }
  // The largest rank of any lane.
  FULLQR_FN Index size() const { return is_plain() ? min(m, n) : cut->left.R.rows; }

  // Whether a column that counts towards the rank is negligible beside the longest.
  FULLQR_OUTLINED Mask keeps_a_tiny_column() const {
    const Real negligible = constant<Real>(rule_.regular.negligible);
    if (is_plain())
      return m < n ? Mask{} : test_.bounds.shortest < negligible * test_.bounds.column;
    Real shortest = constant<Real>(INFINITY), longest{};
    for (Index j = 0; j < n; ++j) {
      const Real size = cut->left.pivots.original_norm(j);
      shortest = select(is_live(j, rank), min(shortest, size), shortest);
      longest = max(longest, size);
    }
    return shortest < negligible * longest;
  }

  // See Reflectors::widen.
  FULLQR_FN void widen(bool wide) {
    if (route_ <= confirmed) qr.widen(wide);
    if (!is_plain()) cut->left.widen(wide), cut->right.widen(wide);
  }

  // C = Q C or Q^H C, for an m x m Q whose leading columns span the range of A. The rows of C from
  // `top` on are zero.
  FULLQR_OUTLINED void apply_left(Matrix<E> C, bool adjoint, Index top) const {
    const bool outer = is_plain() ? m >= n : route_ == reduced;
    if (outer && adjoint) qr.apply(C, true);
    if (!is_plain()) cut->left.apply(C, adjoint, top);
    if (outer && !adjoint) top <= n ? qr.expand(C) : qr.apply(C, false);
  }

  // The same for an n x n Z whose leading columns span the rows of A.
  FULLQR_OUTLINED void apply_right(Matrix<E> C, bool adjoint, Index top) const {
    if (is_plain())
      return m >= n ? void() : top <= m && !adjoint ? qr.expand(C) : qr.apply(C, adjoint);
    if (adjoint) cut->left.columns.on_rows(team_, C);
    cut->right.apply(C, adjoint, top);
    if (!adjoint) cut->left.columns.undo_on_rows(team_, C);
  }

  // Y = Y S^-1 or Y S^-H, where S is the leading square of Q^H A Z.
  FULLQR_OUTLINED void divide(Matrix<E> Y, bool adjoint) const {
    if (is_plain()) return qr.divide(Y, adjoint == (m >= n));
    if (adjoint) {
      cut->left.divide(Y, true);
      cut->right.columns.on_columns(team_, Y);
      return cut->right.divide(Y, false);
    }
    cut->right.divide(Y, true);
    cut->right.columns.undo_on_columns(team_, Y);
    cut->left.divide(Y, false);
  }

 private:
  FULLQR_FN Mask try_plain() {
    Mask found;
    if (m >= n) {
      team_.copy(qr.Y, A_);
      scale = qr.factor(true);
      found = test_(qr, [&] { return rows_; });
    } else {
      team_.copy(qr.Y, A_.adjoint());
      scale = qr.factor(true);
      found = test_(qr, [&] { return A_.adjoint(); });
    }
    found = found & (rank <= most_);
    open_ = !found;
    heavy_ = full_ = Mask{};
    return found;
  }

  // `slack_of` in torch_fullqr/_backends/decomposition.py.
  FULLQR_FN Real slack() const {
    const Real one = constant<Real>(1);
    if (rule_.slack == 1) return one;
    const RowSizes<Real> rows = cut->light.measure(A_);
    const Mask graded = rows.lightest < rows.heaviest * constant<Real>(rule_.graded);
    return select(graded, one, constant<Real>(rule_.slack));
  }

  FULLQR_FN Mask pivot() {
    Mask found = route_ == by_rows ? heavy_ : open_;
    if (!any(found) || (route_ == reduced && m < n)) return Mask{};
    cut.make(team_, m, n, sides_, rule_);
    const Matrix<E> A = route_ == reduced || m < n ? cut->scratch : qr.Y;
    team_.copy(A, route_ == reduced ? qr.R.view() : A_);
    if (route_ != reduced) scale = make_safe(team_, A);
    // Under an imposed rank some columns may be pure noise, which equilibration would magnify.
    const bool by_noise = rule_.rtol < 0, scale_free = by_noise && !imposed_;
    if (!any(slack_ != Real{})) slack_ = by_noise ? slack() : constant<Real>(1);
    cut->pivot(A,
               {scale_free && route_ != by_rows, by_noise ? rule_.noise : 0, max(rule_.rtol, 0.0),
                rule_.regular.underflow, false, route_ == by_rows,
                route_ == reduced ? rule_.blocked_error : 1},
               most_, slack_);
    const Mask deficient = cut->left.rank < rank;
    rank = cut->left.rank;
    if (route_ == reduced) {
      open_ = found & cut->left.pivots.marginal();
      found = found & !open_;
    }
    if (route_ != by_rows) {
      // Heavy rows show as pivots of unlike size. Under `rtol` their rounding errors may also have
      // replaced what the light ones hold, with zeros or with noise.
      const Real spread = cut->left.pivots.spread();
      const Mask lost =
          by_noise ? Mask{} : deficient | (spread < constant<Real>(rule_.regular.noise));
      Mask heavy = found & (lost | cut->light.suspect(spread));
      if (any(heavy)) heavy = heavy & cut->light.matter(A_, *cut, lost);
      if (scale_free) most_ = select(heavy, rank, most_);
      heavy_ = heavy_ | heavy;
      found = found & !heavy;
    }
    if (route_ == reduced) {
      full_ = found & !deficient;
      found = found & deficient;
    }
    if (any(found)) cut->factor_rows();
    return found;
  }

  Team& team_;
  Sides sides_;
  RankRule rule_;
  RegularityTest<Team> test_;
  View<E> A_{}, rows_{};
  Real most_{}, slack_{};  // the second is zero until it is known
  bool imposed_ = false;
  int route_ = 0;
  Mask open_{}, full_{}, heavy_{};  // what is left for the routes direct, confirmed and by_rows
};

// Copies the lanes of `mask`.
template <class Team, class E>
FULLQR_OUTLINED void merge(Team& team, Matrix<E> to, Matrix<E> from,
                           [[maybe_unused]] MaskOf<E> mask) {
  if constexpr (has_lanes<E>) {
    team.each(to.rows, to.cols,
              [=](Index i, Index j) { to(i, j) = select(mask, from(i, j), to(i, j)); });
  } else if (to.data != from.data) {
    team.copy(to, from.view());
  }
}

}  // namespace fullqr::FULLQR_TARGET
