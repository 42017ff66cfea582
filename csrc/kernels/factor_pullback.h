// The fused backward passes of `qr` and `geqrf`. The formulas are in docs/derivatives.md, and
// torch_fullqr/_rules/qr.py is the reference. G_X is the cotangent of X.
#pragma once

#include "kernels/weak_pivots.h"

namespace fullqr::FULLQR_TARGET {

// The rule for A = Q R, given all of G_Q as the cotangent of Q1, the first k columns of Q.
template <class Team>
class ThinPullback {
  using E = typename Team::Element;
  using Real = RealOf<E>;

 public:
  // R has p rows of zeros beyond its first k.
  FULLQR_FN ThinPullback(Team& team, Index m, Index n, Index p, double pivot_tolerance)
      : team_(team),
        pivots_(team, m, n, pivot_tolerance),
        G_R_(team.matrix(min(m, n), n)),
        P_(team.matrix(min(m, n), min(m, n))),
        F_(team.matrix(min(m, n), min(m, n))),
        S_(team.matrix(min(m, n), min(m, n))),
        complete_(p > 0) {}

  // Comes first, with the first k rows of R and of G_R, which may have no data. Returns whether a
  // pivot is weak. Only then do the entries of G_R below the diagonal matter.
  FULLQR_FN bool prepare(View<E> R, View<E> G_R, bool triangular) {
    pivots_.examine(R, S_);
    weak_ = any(pivots_.present());
    if (!G_R.data) {
      fill(team_, G_R_, 0);
      fill(team_, F_, 0);
      return weak_;
    }
    team_.copy(G_R_, G_R.block(0, 0, R.rows, R.cols));
    if (weak_ && !triangular) {
      keep_usable(G_R_, 0);
    } else {
      keep_upper(team_, G_R_);
    }
    team_.multiply(F_, Update::assign, cotangent_of_r(), R.upper().adjoint());
    return weak_;
  }

  // Masks what lies below the diagonal in the rows of G_R from `first` on.
  FULLQR_FN void keep_usable(Matrix<E> rows, Index first) const {
    const auto present = pivots_.present();
    team_.each(rows.rows, rows.cols, [=](Index i, Index j) {
      rows(i, j) = select(first + i > j, WeakPivots<Team>::usable(present, rows(i, j)), rows(i, j));
    });
  }

  // On entry the first k columns of the workspace matrix G_A hold G_Q1. G_R2 has the last p rows of
  // G_R, or none.
  FULLQR_FN void operator()(Matrix<E> G_A, View<E> Q1, View<E> R, bool has_G_R, Matrix<E> G_R2) {
    const Index k = Q1.cols;
    const bool tall = Q1.rows > k;
    const Matrix<E> G = G_A.columns(0, k), P = P_, F = F_, S = S_, G_R = G_R_;
    const auto R1_adjoint = R.block(0, 0, k, k).adjoint();
    if (weak_) pivots_.measure(G, R, G_R, G_R2);
    team_.multiply(P, Update::assign, Q1.adjoint(), G, tall && !weak_ ? Shape::upper : Shape::full);
    if (tall) {
      // S - P, in which the lower triangle of P cancels.
      team_.each(k, k, [=](Index i, Index j) {
        const E below = conj(F(j, i)) - F(i, j) - conj(P(j, i));
        const E diagonal = (below - P(i, j)) * constant<Real>(0.5);
        S(i, j) = select(i > j, below, select(i == j, diagonal, -P(i, j)));
      });
      if (weak_) {
        team_.each(k, k, [=](Index i, Index j) { F(i, j) = S(i, j) + P(i, j); });
        pivots_.remove_noise(S, F, [=](Index i, Index j) { return -P(i, j); });
      }
      team_.multiply(G, Update::add, Q1, S);
      if (weak_ && complete_) pivots_.remove_noise(G);
      solve_lower(team_, G, R1_adjoint, pivots_.inverse());
      if (has_G_R) team_.multiply(G, Update::add, Q1, cotangent_of_r());
    } else {
      team_.each(k, k, [=](Index i, Index j) {
        const E below = (P(i, j) - F(i, j)) - conj(P(j, i) - F(j, i));
        S(i, j) = select(i > j, below, select(i == j, below * constant<Real>(0.5), E{}));
      });
      if (weak_) pivots_.remove_noise(S);
      // S and the solution are lower triangular, so each band of rows needs only a leading block.
      constexpr Index band = 256;
      for (Index first = 0; first < k; first += band) {
        const Index last = min(first + band, k);
        solve_lower(team_, S.block(first, 0, last - first, last),
                    R1_adjoint.block(0, 0, last, last), pivots_.inverse().block(0, 0, last, 1));
      }
      team_.each(k, k, [=](Index i, Index j) { G_R(i, j) = G_R(i, j) + S(i, j); });
      team_.multiply(G_A, Update::assign, Q1, G_R);
    }
  }

 private:
  FULLQR_FN View<E> cotangent_of_r() const { return weak_ ? G_R_.view() : G_R_.upper(); }

  Team& team_;
  WeakPivots<Team> pivots_;
  Matrix<E> G_R_, P_, F_, S_;
  bool complete_, weak_ = false;
};

// Folds the cotangent of Q2, the last p columns of a complete Q, into that of Q1.
template <class Team>
class ComplementPullback {
  using E = typename Team::Element;

 public:
  FULLQR_FN ComplementPullback(Team& team, Index n, Index p)
      : team_(team),
        N_(team.matrix(p ? n + p : 0, n)),
        K_(team.matrix(p, n)),
        Z_(team.matrix(p, n)),
        inverse_(team.matrix(p ? n : 0, 1)) {}

  FULLQR_FN void operator()(Matrix<E> G_Q1, View<E> Q1, View<E> LU, View<E> G_Q2) {
    const Index n = Q1.cols, p = G_Q2.cols;
    const Matrix<E> N = N_, K = K_, Z = Z_, inverse = inverse_;
    team_.copy(N, Q1);
    team_.each(n + p, n, [=](Index i, Index j) { N(i, j) = -N(i, j); });
    add_identity(team_, N);
    team_.each(n, 1, [=](Index i, Index) { inverse[i] = reciprocal(LU(i, i)); });

    team_.copy(Z, N.view().block(n, 0, p, n));  // Z = N2 U^-1 Y1^-1
    team_.solve(Z, LU, inverse.view(), Shape::full);
    solve_lower(team_, Z, LU);

    team_.multiply(K, Update::assign, G_Q2.adjoint(), N);  // K = G_Q2^H N Y1^-H U^-H
    team_.solve(K, LU.adjoint(), View<E>{}, Shape::full);
    team_.each(n, 1, [=](Index i, Index) { inverse[i] = conj(inverse[i]); });
    solve_lower(team_, K, LU.adjoint(), inverse.view());

    team_.multiply(G_Q1, Update::add, G_Q2, Z);
    team_.multiply(G_Q1.block(0, 0, n, n), Update::subtract, Z.adjoint(), K);
    team_.each(p, n, [=](Index i, Index j) { G_Q1(n + i, j) = G_Q1(n + i, j) + K(i, j); });
  }

  // Two p x n matrices, which are free for other work between calls.
  FULLQR_FN Matrix<E> spare(int which) const { return which ? K_ : Z_; }

 private:
  Team& team_;
  Matrix<E> N_, K_, Z_, inverse_;
};

// Q (k or m columns), R, LU, G_Q (optional), G_R (optional) -> G_A. Option: the pivot tolerance.
template <class Team>
FULLQR_FN void qr_pullback_kernel(Team& team, const Call& call) {
  const Operand* operands = call.operands;
  const Index m = operands[0].rows, n = operands[1].cols, k = min(m, n), p = operands[0].cols - k;
  auto Q1_in = team.input(leading(operands[0], m, k)),
       R_in = team.input(leading(operands[1], k, n));
  auto LU_in = team.input(operands[2]), G_Q_in = team.input(operands[3]);
  auto G_R1_in = team.input(leading(operands[4], k, n));
  // Read in full only for a weak pivot.
  auto Q_in = team.input(p ? operands[0] : Operand{}),
       G_R_in = team.input(p ? operands[4] : Operand{});
  auto G_A_out = team.staged_output(operands[5]);
  ComplementPullback<Team> complement(team, k, p);
  ThinPullback<Team> thin(team, m, n, p, call.options[0]);
  while (team.next()) {
    const auto G_A = team.target(G_A_out), G_Q1 = G_A.columns(0, k);
    const auto Q1 = team.read(Q1_in), R = team.read(R_in);
    if (G_Q_in) {
      const auto G_Q = team.read(G_Q_in);
      team.copy(G_Q1, G_Q.block(0, 0, m, k));
      if (p) complement(G_Q1, Q1, team.read(LU_in), G_Q.block(0, k, m, p));
    } else {
      fill(team, G_Q1, 0);
    }
    const bool last_rows = thin.prepare(R, team.read(G_R1_in), false) && G_R_in;
    const auto G_R2 = complement.spare(0).block(0, 0, last_rows ? p : 0, k);
    const auto Q2 = last_rows ? team.read(Q_in).block(0, k, m, p) : Q1;
    if (last_rows) {
      team.copy(G_R2, team.read(G_R_in).block(k, 0, p, k));
      thin.keep_usable(G_R2, k);
      team.multiply(complement.spare(1), Update::assign, G_R2, R.upper().adjoint());
      team.multiply(G_Q1, Update::subtract, Q2, complement.spare(1));
    }
    thin(G_A, Q1, R, bool(G_R1_in), G_R2);
    if (last_rows) team.multiply(G_A, Update::add, Q2, G_R2);
    team.flush(G_A_out);
  }
}

// packed, tau, G_packed, G_tau -> G_A. Option: the pivot tolerance.
template <class Team>
FULLQR_FN void geqrf_pullback_kernel(Team& team, const Call& call) {
  using E = typename Team::Element;
  const Operand* operands = call.operands;
  const Index m = operands[0].rows, n = operands[0].cols, k = min(m, n), p = m - k;
  auto packed_in = team.input(operands[0]), tau_in = team.input(operands[1]);
  auto G_packed_in = team.input(operands[2]), G_tau_in = team.input(operands[3]);
  auto G_A_out = team.staged_output(operands[4]);
  const auto Y = team.matrix(m, k), Q1 = team.matrix(m, k), R = team.matrix(k, n);
  const auto T = team.matrix(k, k), U = team.matrix(k, k), W = team.matrix(k, k);
  const auto inverse = team.matrix(k, 1);
  ThinPullback<Team> thin(team, m, n, 0, call.options[0]);
  while (team.next()) {
    const auto packed = team.read(packed_in), tau = team.read(tau_in);
    const auto G_packed = team.read(G_packed_in), G_tau = team.read(G_tau_in);
    const auto G_A = team.target(G_A_out), G = G_A.columns(0, k), G1 = G.block(0, 0, k, k);
    const auto Y1 = Y.block(0, 0, k, k);
    unpack_reflectors(team, Y, packed);
    team.copy(R, packed.block(0, 0, k, n));
    keep_upper(team, R);
    wy_factor(team, T, U, Y, tau);
    form_q(team, Q1, U, Y, T);

    // T is free now, and becomes C^H.
    team.copy(G, G_packed.block(0, 0, m, k));
    keep_strict_lower(team, G);
    team.multiply(W, Update::assign, G1.lower().adjoint(), Y1.lower(), Shape::upper);
    team.multiply(T, Update::negate, G.block(k, 0, p, k).adjoint(), Y.block(k, 0, p, k));
    team.each(k, k, [=](Index i, Index j) {
      const E on_diagonal = select(i == j, conj(G_tau(j, 0)) * tau(j, 0), E{});
      T(i, j) = select(i < j, W(i, j), T(i, j) + on_diagonal);
    });
    solve_lower(team, T, Y1.view());
    team.copy(G1, T.adjoint());

    // G_Q1 = -G U^-H. The skipped last reflector of a real square or wide matrix is a constant.
    team.each(k, 1, [=](Index j, Index) {
      inverse[j] = select(!is_complex<E> && j == m - 1, E{}, reciprocal(conj(tau(j, 0))));
    });
    team.each(m, k, [=](Index i, Index j) { G(i, j) = -G(i, j); });
    solve_lower(team, G, U.adjoint(), inverse.view());
    thin.prepare(R.view(), G_packed, true);
    thin(G_A, Q1.view(), R.view(), true, {});
    team.flush(G_A_out);
  }
}

}  // namespace fullqr::FULLQR_TARGET
