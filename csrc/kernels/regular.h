// Tells from a plain Householder QR whether its matrix is regular, and so needs nothing more: it
// has full rank, is well in range, and has no light rows that matter.
#pragma once

#include "kernels/tall_qr.h"

namespace fullqr::FULLQR_TARGET {

// Bounds the singular values of a TallQR from below, in O(n^2).
template <class Team>
class SingularValues {
  using E = typename Team::Element;
  using Real = RealOf<E>;
  // Up to this size the whole inverse is formed. Beyond it, as many fixed random combinations of
  // its rows estimate its norm. They fall short by `margin` for less than one matrix in ten
  // million.
  static constexpr Index probes = 16;
  static constexpr double margin = 4;

 public:
  struct Bounds {
    Real equilibrated;      // for the matrix with unit columns
    Real least;             // for the matrix itself
    Real shortest, column;  // the least and the largest norm of a column
  };

  FULLQR_FN SingularValues(Team& team, Index n)
      : team_(team),
        weights_(team.reals(min(n, +probes), n)),
        W_(team.matrix(min(n, +probes), n)) {}

  FULLQR_OUTLINED Bounds operator()(const TallQR<Team>& qr) {
    const Matrix<Real> weights = weights_;
    const Matrix<E> W = W_;
    if (!drawn_) draw();
    Real least = constant<Real>(INFINITY), largest{}, squares{};
    for (Index j = 0; j < W.cols; ++j) {
      const Real size = norm(team_, qr.R.block(0, j, j + 1, 1));
      least = min(least, size);
      largest = max(largest, size);
      team_.each(W.rows, 1, [=](Index i, Index) { W(i, j) = from_real<E>(weights(i, j) * size); });
    }
    qr.divide(W, false);
    for (Index j = 0; j < W.cols; ++j) squares += team_.sum_squares(W.column(j), constant<Real>(1));
    const Real bound = reciprocal(sqrt(squares));
    return {bound, bound * least, least, largest};
  }

 private:
  FULLQR_FN void draw() {
    const Matrix<Real> weights = weights_;
    team_.each(weights.rows, weights.cols, [=](Index i, Index j) {
      auto bits = static_cast<std::uint32_t>(i + j * probes + 1) * 0x9e3779b1u;
      bits = (bits ^ bits >> 15) * 0x85ebca77u;
      bits = (bits ^ bits >> 13) * 0xc2b2ae3du;
      // Uniform, with the variance margin^2 / probes.
      const double random =
          (static_cast<int>(bits >> 8) * 0x1p-23 - 1) * margin * sqrt(3.0 / probes);
      weights(i, j) = constant<Real>(weights.cols > probes ? random : i == j);
    });
    drawn_ = true;
  }

  Team& team_;
  Matrix<Real> weights_;
  Matrix<E> W_;
  bool drawn_ = false;
};

// Derivatives pass through the squared reciprocals of the singular values.
template <class R>
FULLQR_FN auto in_range(const Regularity& rule, R least, R column) {
  const R underflow = constant<R>(rule.underflow);
  return (least > underflow) & (column * underflow < constant<R>(1));
}

// The sizes of the heaviest row, and of the lightest that is not zero.
template <class R>
struct RowSizes {
  R heaviest{}, lightest = constant<R>(INFINITY);

  // Includes the rows of A, and leaves their sizes in `sizes`.
  template <class Team, class E>
  FULLQR_OUTLINED void include(Team& team, Matrix<E> A, Matrix<R> sizes) {
    for (Index j = 0; j < A.cols; ++j) {
      team.each(A.rows, 1,
                [=](Index i, Index) { sizes[i] = max(j ? sizes[i] : R{}, magnitude(A(i, j))); });
    }
    R most = heaviest, least = lightest;
    for (Index i = 0; i < A.rows; ++i) {
      most = max(most, sizes[i]);
      least = min(least, select(sizes[i] > R{}, sizes[i], constant<R>(INFINITY)));
    }
    *this = {most, least};
  }
};

// Whether light rows hold some direction of a matrix's range. Otherwise the errors that they get
// from the heavy rows are no worse than those rows' own.
template <class Team>
class LightRows {
  using E = typename Team::Element;
  using Real = RealOf<E>;
  static constexpr Index height = rows_at_once;

 public:
  FULLQR_FN LightRows(Team& team, Index m, Index n, double like_size)
      : team_(team),
        fraction_(1 / like_size),
        rows_(team.matrix(min(m, +height), n)),
        sizes_(team.reals(min(m, +height), 1)) {}

  // Light rows can matter only at this ratio of the least pivot to the largest.
  FULLQR_FN MaskOf<E> suspect(Real spread) const { return spread < constant<Real>(fraction_); }

  template <class Rows>
  FULLQR_OUTLINED RowSizes<Real> measure(const Rows& A) const {
    RowSizes<Real> all;
    for (Index first = 0; first < A.rows; first += rows_.rows) load(A, first, all);
    return all;
  }

  // `factors.to_basis` turns rows of A into those of an orthonormal basis of its range. Where
  // directions may have been `lost`, any light row matters.
  template <class Rows, class Factors>
  FULLQR_OUTLINED MaskOf<E> matter(const Rows& A, const Factors& factors, MaskOf<E> lost) const {
    const Matrix<Real> sizes = sizes_;
    RowSizes<Real> all = measure(A);
    const Real lightest = all.lightest, light = all.heaviest * constant<Real>(fraction_);
    Real leverage{};
    for (Index first = 0; first < A.rows && any(lightest < light); first += rows_.rows) {
      const Matrix<E> rows = load(A, first, all);
      for (Index j = 0; j < A.cols; ++j) {
        team_.each(rows.rows, 1,
                   [=](Index i, Index) { rows(i, j) = select(sizes[i] < light, rows(i, j), E{}); });
      }
      const Matrix<E> Q = factors.to_basis(rows);
      for (Index j = 0; j < Q.cols; ++j)
        leverage += team_.sum_squares(Q.column(j), constant<Real>(1));
    }
    return (lightest < light) & (lost | !(leverage < constant<Real>(0.5)));
  }

 private:
  // Takes up the rows from `first` on.
  template <class Rows>
  FULLQR_FN Matrix<E> load(const Rows& A, Index first, RowSizes<Real>& all) const {
    const Matrix<E> rows = rows_.block(0, 0, min(A.rows - first, rows_.rows), A.cols);
    team_.copy(rows, A.block(first, 0, rows.rows, A.cols));
    all.include(team_, rows, sizes_);
    return rows;
  }

  Team& team_;
  double fraction_;
  Matrix<E> rows_;
  Matrix<Real> sizes_;
};

template <class Team>
class RegularityTest {
  using E = typename Team::Element;
  using Real = RealOf<E>;

 public:
  typename SingularValues<Team>::Bounds bounds{};  // of the last matrix

  FULLQR_FN RegularityTest(Team& team, Index m, Index n, Regularity rule)
      : rule_(rule), estimate_(team, n), light_(team, m, n, rule.like_size) {}

  // `matrix()` gives the rows to look at, and is called only if the pivots differ in size.
  template <class F>
  FULLQR_FN MaskOf<E> operator()(const TallQR<Team>& qr, F matrix) {
    bounds = estimate_(qr);
    const Real spread = bounds.least / bounds.column;
    const MaskOf<E> full = (bounds.equilibrated > constant<Real>(rule_.noise)) &
                           in_range(rule_, bounds.least, bounds.column) &
                           (spread > constant<Real>(rule_.rtol * sqrt(1.0 * qr.R.cols)));
    const MaskOf<E> suspect = full & light_.suspect(spread);
    if (!any(suspect)) return full;
    return full & !(suspect & light_.matter(matrix(), qr, MaskOf<E>{}));
  }

 private:
  Regularity rule_;
  SingularValues<Team> estimate_;
  LightRows<Team> light_;
};

}  // namespace fullqr::FULLQR_TARGET
