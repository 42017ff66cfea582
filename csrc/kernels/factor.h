// Householder QR: the `qr` and `geqrf` kernels.
#pragma once

#include "kernels/householder.h"

namespace fullqr::FULLQR_TARGET {

template <class Team>
class Factorization {
  using E = typename Team::Element;

 public:
  FULLQR_FN Factorization(Team& team, Index m, Index n, bool signed_zeros = true)
      : team_(team), panel_(team.panel(m, n)), group_(n), signed_zeros_(signed_zeros) {
    if constexpr (Team::has_panels) group_ = team.group(m, n);
    const Index width = panel_ < n ? min(panel_, m) : 0;
    T_ = team.matrix(width, width);
    gram_ = team.matrix(width, width);
    V_ = team.matrix(width, n);
    W_ = team.matrix(width, n);
  }

  // Factors the workspace matrix A. Its first k columns become the reflectors, with their zeros
  // and ones; the first k rows of R receive the triangular factor. Returns the `safe_scale` of A,
  // which stays on R if it is to be `kept`.
  FULLQR_FN RealOf<E> operator()(Matrix<E> A, Matrix<E> R, Matrix<E> tau, bool kept = false) {
    const Index m = A.rows, n = A.cols, k = min(m, n);
    const RealOf<E> scale = make_safe(team_, A);
    const E poison = from_real<E>(scale - scale);
    for (Index first = 0; first < k; first += panel_) {
      const Index last = min(first + panel_, k), reach = panel_ < n ? last : n;
      // A group of columns stays near the core while it meets the panel's earlier reflectors.
      for (Index begin = first; begin < reach; begin += group_) {
        const Index end = min(begin + group_, reach);
        for (Index j = first; j < min(end, last); ++j) {
          // A real 1 x 1 block has no reflector that depends on it smoothly.
          const bool skip = !is_complex<E> && j == m - 1;
          const Matrix<E> v = A.column(j, j);
          if (j >= begin) {
            const Reflector<E> h =
                skip ? Reflector<E>{poison, v[0]} : make_reflector(team_, v, signed_zeros_);
            team_.each(1, 1, [=](Index, Index) {
              tau[j] = h.tau;
              R(j, j) = h.beta;
            });
          }
          const Index from = max(begin, j + 1);
          if (!skip) team_.reflect(v, conj(tau[j]), A.block(j, from, m - j, end - from));
        }
      }
      extract(A, R, first, last);
      if (reach < n) update(A.block(first, first, m - first, n - first), last - first, tau, first);
    }
    if (!kept && any(scale != constant<RealOf<E>>(1))) {
      rescale(team_, R.block(0, 0, k, k), reciprocal(scale));
      rescale(team_, A.columns(k, n - k), reciprocal(scale));
    }
    if (n > k) team_.copy(R.block(0, k, k, n - k), A.view().block(0, k, k, n - k));
    return scale;
  }

 private:
  // Moves the finished columns' share of R out of A.
  FULLQR_FN void extract(Matrix<E> A, Matrix<E> R, Index first, Index last) {
    const Index k = min(A.rows, A.cols), width = last - first;
    const Matrix<E> above = A.block(0, first, first, width),
                    corner = A.block(first, first, width, width);
    const Matrix<E> R_corner = R.block(first, first, width, width);
    team_.each(width, 1, [=](Index i, Index) { corner(i, i) = R_corner(i, i); });
    team_.copy(R_corner, corner.view(), Part::upper());
    unpack_reflectors(team_, corner, corner.view());
    if (width == k) return;
    team_.copy(R.block(0, first, first, width), above.view());
    fill(team_, above, 0);
    fill(team_, R.block(last, first, k - last, width), 0);
  }

  // Applies the adjoint of the reflectors in the first `width` columns of A to the others.
  FULLQR_FN void update(Matrix<E> A, Index width, Matrix<E> tau, Index first) {
    const Matrix<E> Y = A.columns(0, width), C = A.columns(width, A.cols - width);
    const Matrix<E> T = T_.block(0, 0, width, width);
    const Matrix<E> V = V_.block(0, 0, width, C.cols), W = W_.block(0, 0, width, C.cols);
    wy_factor(team_, T, gram_.block(0, 0, width, width), Y, tau.view().block(first, 0, width, 1));
    team_.multiply(V, Update::assign, Y.adjoint(), C);
    team_.multiply(W, Update::assign, T.adjoint(), V);
    team_.multiply(C, Update::subtract, Y, W);
  }

  Team& team_;
  Index panel_, group_;
  bool signed_zeros_;
  Matrix<E> T_, gram_, V_, W_;
};

// What both kernels share. Of a very wide matrix a team with panels factors only the leading
// square. The other columns of R are one product with Q, straight from the input to the output.
template <class Team>
struct Leading {
  using E = typename Team::Element;
  const Index m, n, cols;

  FULLQR_FN Leading(const Operand& A)
      : m(A.rows),
        n(A.cols),
        cols(Team::has_panels && n >= max(very_wide * m, +least_wide_columns) ? m : n) {}

  FULLQR_FN bool is_all() const { return !Team::has_panels || cols == n; }

  FULLQR_FN void copy(Team& team, Matrix<E> A, View<E> whole) const {
    team.copy(A, whole.block(0, 0, m, cols));
    // The factorization spreads a NaN through Q, and the product through the rest.
    if (!is_all() && any(team.rough_squares(whole, RealOf<E>{}) != RealOf<E>{})) fill(team, A, NAN);
  }

  FULLQR_FN void finish(Team& team, Matrix<E> R, Matrix<E> Q, View<E> whole) const {
    team.multiply(R.columns(m, n - m), Update::assign, Q.adjoint(), whole.block(0, m, m, n - m));
  }
};

// Negates tau for the reflectors that LAPACK would have skipped, and returns whether there are any.
// Each of those only negates a column of Q and a row of R.
template <class Team, class E>
FULLQR_FN bool mark_skipped(Team& team, Matrix<E> Y, Matrix<E> tau) {
  using R = RealOf<E>;
  bool found = false;
  for (Index j = 0; j < Y.cols; ++j) {
    const auto is_two = magnitude(tau[j] - constant<E>(2)) == R{};
    if (!any(is_two)) continue;
    const auto skipped = is_two & (scaled_norm(team, Y.column(j, j + 1)).norm == R{});
    team.each(1, 1, [=](Index, Index) { tau[j] = select(skipped, -tau[j], tau[j]); });
    found = found || any(skipped);
  }
  return found;
}

// A -> Q (with 0, k or m columns), R, and for a tall complete Q the LU factors of D - Q[:n, :n].
// D is the identity, but has -1 where `signs` asked for a reflector to be undone.
template <class Team>
FULLQR_FN void qr_kernel(Team& team, const QrCall& call) {
  const Leading<Team> leading(call.A);
  const Index m = call.A.rows, n = call.A.cols, k = min(m, n);
  auto A_in = team.input(call.A);
  auto Q_out = team.output(call.Q), R_out = team.output(call.R);
  auto LU_out = team.output(call.LU);
  const auto A = team.matrix(m, leading.cols), tau = team.matrix(k, 1);
  // Also without Q: the workspace decides a GPU's team, which must give the same R with Q as
  // without.
  const auto T = team.matrix(k, k), U = team.matrix(k, max(call.Q.cols, k));
  const auto own_Q = Q_out || leading.is_all() ? decltype(A){} : team.matrix(m, m);
  const bool forms_Q = Q_out || !leading.is_all();
  Factorization<Team> factor(team, m, leading.cols, call.signs != Signs::mkl);
  while (team.next()) {
    const auto R = team.target(R_out), Y = A.columns(0, k);
    const auto whole = team.read(A_in);
    leading.copy(team, A, whole);
    factor(A, R, tau);
    fill(team, R.block(k, 0, R.rows - k, leading.cols), 0);
    if (forms_Q) wy_factor(team, T, U.columns(0, k), Y, tau.view());
    const bool undone = call.signs != Signs::smooth && mark_skipped(team, Y, tau);
    if (undone) apply_signs(team, R.block(0, 0, k, leading.cols), tau.view(), true);
    if (forms_Q) {
      const auto Q = Q_out ? team.target(Q_out) : own_Q;
      form_q(team, Q, U, Y, T);
      if (undone) apply_signs(team, Q.columns(0, k), tau.view());
      if (!leading.is_all()) leading.finish(team, R, Q, whole);
    }
    team.flush(R_out);
    if (Q_out) team.flush(Q_out);
    if (!LU_out) continue;
    const auto LU = team.target(LU_out);
    team.copy(LU, U.view().block(0, 0, k, k));
    if (undone) apply_signs(team, LU, tau.view());
    team.copy(LU, Y.view().block(0, 0, k, k), Part::strict_lower().only());
    team.flush(LU_out);
  }
}

// A -> LAPACK's packed form, tau.
template <class Team>
FULLQR_FN void geqrf_kernel(Team& team, const GeqrfCall& call) {
  const Leading<Team> leading(call.A);
  const Index m = call.A.rows, k = min(m, call.A.cols), side = leading.is_all() ? 0 : m;
  auto A_in = team.input(call.A);
  auto packed_out = leading.is_all() ? team.staged_output(call.packed) : team.output(call.packed);
  auto tau_out = team.output(call.tau);
  const auto R = team.matrix(k, leading.cols);
  const auto square = team.matrix(side, side), Q = team.matrix(side, side);
  const auto T = team.matrix(side, side), U = team.matrix(side, side);
  Factorization<Team> factor(team, m, leading.cols);
  while (team.next()) {
    const auto packed = team.target(packed_out), tau = team.target(tau_out);
    const auto A = leading.is_all() ? packed : square;
    const auto whole = team.read(A_in);
    leading.copy(team, A, whole);
    factor(A, R, tau);
    if (!leading.is_all()) {
      wy_factor(team, T, U, A, tau.view());
      form_q(team, Q, U, A, T);
      leading.finish(team, packed, Q, whole);
      team.copy(packed.columns(0, m), A.view());
    }
    team.copy(packed.block(0, 0, k, k), R.view().block(0, 0, k, k), Part::upper().only());
    team.flush(packed_out);
    team.flush(tau_out);
  }
}

}  // namespace fullqr::FULLQR_TARGET
