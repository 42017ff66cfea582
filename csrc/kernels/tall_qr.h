// A matrix with no fewer rows than columns, factored in place for solves: Q stays a product of
// reflectors, and R can prove that the rank is full.
#pragma once

#include "kernels/factor.h"

namespace fullqr::FULLQR_TARGET {

// Right-hand sides are taken this many at a time, so that they stay near the core.
constexpr Index sides_at_once = 64;

template <class Team>
class TallQR {
  using E = typename Team::Element;

 public:
  // Y is the caller's workspace: the matrix, and after `factor` the reflectors.
  const Matrix<E> Y, R, tau, inverse;

  // Q will be applied to `sides` columns in all.
  FULLQR_FN TallQR(Team& team, Matrix<E> matrix, Index sides)
      : Y(matrix),
        R(team.matrix(Y.cols, Y.cols)),
        tau(team.matrix(Y.cols, 1)),
        inverse(team.matrix(Y.cols, 1)),
        team_(team),
        factor_(team, Y.rows, Y.cols) {
    // T costs as much as a few columns for every eight reflectors, taken one at a time.
    const Index k = sides >= 8 && 8 * sides >= Y.cols ? Y.cols : 0;
    T_ = team.matrix(k, k);
    gram_ = team.matrix(k, k);
    V_ = team.matrix(k, sides_at_once);
    W_ = team.matrix(k, sides_at_once);
  }

  FULLQR_FN void factor() {
    factor_(Y, R, tau);
    prepare();
  }

  // Comes after Y, R and tau have been filled.
  FULLQR_FN void prepare() const {
    const Matrix<E> R_ = R, inverse_ = inverse;
    team_.each(R.rows, 1,
               [=](Index i, Index) { inverse_[i] = from_real<E>(reciprocal(real(R_(i, i)))); });
    if (T_.rows) wy_factor(team_, T_, gram_, Y, tau.view());
  }

  // C = Q C or Q^H C, for up to `sides_at_once` whole workspace columns.
  FULLQR_FN void apply(Matrix<E> C, bool adjoint) const {
    if (T_.rows) {
      const Matrix<E> V = V_.columns(0, C.cols), W = W_.columns(0, C.cols);
      team_.multiply(V, Update::assign, Y.lower().adjoint(), C);
      if (adjoint) {
        team_.multiply(W, Update::assign, T_.upper().adjoint(), V);
      } else {
        team_.multiply(W, Update::assign, T_.upper(), V);
      }
      return team_.multiply(C, Update::subtract, Y.lower(), W);
    }
    for (Index step = 0; step < Y.cols; ++step) {
      const Index j = adjoint ? step : Y.cols - 1 - step;
      team_.reflect(Y.column(j, j), adjoint ? conj(tau[j]) : tau[j],
                    C.block(j, 0, C.rows - j, C.cols));
    }
  }

  // X = X R^-1 or X R^-H.
  FULLQR_FN void divide(Matrix<E> X, bool adjoint) const {
    if (X.cols == 0) return;
    if (adjoint) return solve_lower(team_, X, R.adjoint(), inverse.view());
    team_.solve(X, R.view(), inverse.view(), Shape::full);
  }

 private:
  Team& team_;
  Factorization<Team> factor_;
  Matrix<E> T_, gram_, V_, W_;
};

// Bounds the singular values of a TallQR from below, in O(n^2).
template <class Team>
class RankProof {
  using E = typename Team::Element;
  using Real = RealOf<E>;
  // Up to this size the whole inverse is formed. Beyond it, as many fixed random combinations of
  // its rows estimate its norm. They fall short by `margin` for less than one matrix in ten
  // million.
  static constexpr Index probes = 16;
  static constexpr double margin = 4;

 public:
  struct Bounds {
    Real equilibrated;  // for the matrix with unit columns
    Real least;         // for the matrix itself
    Real column;        // the largest norm of a column
  };

  FULLQR_FN RankProof(Team& team, Index n)
      : team_(team),
        weights_(team.reals(min(n, +probes), n)),
        W_(team.matrix(min(n, +probes), n)) {}

  FULLQR_FN Bounds operator()(const TallQR<Team>& qr) {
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
    return {bound, bound * least, largest};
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

// The options of a kernel that answers only where plain Householder QR is known to be right.
struct ProofRule {
  double noise;      // the least singular value with unit columns
  double rtol;       // the least ratio of the singular values
  double underflow;  // the least singular value
  double like_size;  // beyond this ratio a row is light
};

// Whether a matrix has full rank, and no light rows that hold a direction of its range. The second
// is the test of torch_fullqr/_algorithms/weighted_rows.py.
template <class Team>
class FullRankTest {
  using E = typename Team::Element;
  using Real = RealOf<E>;
  static constexpr Index height = 256;

 public:
  FULLQR_FN FullRankTest(Team& team, Index m, Index n, ProofRule rule)
      : team_(team),
        rule_(rule),
        proof_(team, n),
        rows_(team.matrix(min(m, +height), n)),
        sizes_(team.reals(min(m, +height), 1)) {}

  // `matrix()` gives the rows to look at, and is called only if the pivots differ in size.
  template <class F>
  FULLQR_FN auto operator()(const TallQR<Team>& qr, F matrix) {
    const auto bounds = proof_(qr);
    const Real spread = bounds.least / bounds.column;
    const auto full = (bounds.equilibrated > constant<Real>(rule_.noise)) &
                      (bounds.least > constant<Real>(rule_.underflow)) &
                      (spread > constant<Real>(rule_.rtol * sqrt(1.0 * rows_.cols)));
    const auto suspect = full & (spread < constant<Real>(1 / rule_.like_size));
    Real leverage{};
    if (any(suspect)) leverage = select(suspect, light_leverage(qr, matrix()), leverage);
    return full & (leverage < constant<Real>(0.5));
  }

 private:
  // Takes up the rows from `first` on, and returns how many.
  template <class Rows>
  FULLQR_FN Index load(const Rows& A, Index first) const {
    const Matrix<E> rows = rows_.block(0, 0, min(A.rows - first, rows_.rows), A.cols);
    const Matrix<Real> sizes = sizes_;
    team_.copy(rows, A.block(first, 0, rows.rows, A.cols));
    for (Index j = 0; j < A.cols; ++j) {
      team_.each(rows.rows, 1, [=](Index i, Index) {
        sizes[i] = max(j ? sizes[i] : Real{}, magnitude(rows(i, j)));
      });
    }
    return rows.rows;
  }

  template <class Rows>
  FULLQR_FN Real light_leverage(const TallQR<Team>& qr, const Rows& A) const {
    const Matrix<Real> sizes = sizes_;
    Real heaviest{}, lightest = constant<Real>(INFINITY), leverage{};
    for (Index first = 0; first < A.rows; first += rows_.rows) {
      for (Index i = 0, count = load(A, first); i < count; ++i) {
        heaviest = max(heaviest, sizes[i]);
        lightest = min(lightest, sizes[i]);
      }
    }
    const Real light = heaviest * constant<Real>(1 / rule_.like_size);
    for (Index first = 0; first < A.rows && any(lightest < light); first += rows_.rows) {
      const Matrix<E> Q = rows_.block(0, 0, load(A, first), A.cols);
      team_.each(Q.rows, Q.cols,
                 [=](Index i, Index j) { Q(i, j) = select(sizes[i] < light, Q(i, j), E{}); });
      qr.divide(Q, false);
      for (Index j = 0; j < Q.cols; ++j)
        leverage += team_.sum_squares(Q.column(j), constant<Real>(1));
    }
    return leverage;
  }

  Team& team_;
  ProofRule rule_;
  RankProof<Team> proof_;
  Matrix<E> rows_;
  Matrix<Real> sizes_;
};

// Writes a comparison to a 1 x 1 output, as 1 or 0.
template <class Team, class Output, class Mask>
FULLQR_FN void write_flag(Team& team, const Output& port, Mask mask) {
  using E = typename Team::Element;
  const Matrix<E> flag = team.target(port);
  team.each(1, 1, [=](Index, Index) { flag[0] = select(mask, constant<E>(1), E{}); });
  team.flush(port);
}

}  // namespace fullqr::FULLQR_TARGET
