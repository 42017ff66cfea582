// The fused backward passes of `qr` and `geqrf`. The formulas are in docs/derivatives.md, and
// torch_fullqr/_rules/qr.py is the reference. G_X is the cotangent of X.
#pragma once

#include "kernels/complement.h"
#include "kernels/weak_pivots.h"

namespace fullqr::FULLQR_TARGET {

// S = half_lower(X - X^H).
template <class Team, class E>
FULLQR_OUTLINED void skew_part(Team& team, Matrix<E> S, Matrix<E> X) {
  team.copy(S, X.adjoint());
  team.each(S.rows, S.cols, [=](Index i, Index j) { S(i, j) = X(i, j) - S(i, j); });
  team.copy(S, S.view(), Part::lower());
  team.each(S.rows, 1, [=](Index i, Index) { S(i, i) = S(i, i) * constant<RealOf<E>>(0.5); });
}

// H is the Hermitian matrix with the upper triangle of X.
template <class Team, class E>
FULLQR_OUTLINED void hermitian_part(Team& team, Matrix<E> H, Matrix<E> X) {
  team.copy(H, X.adjoint());
  team.copy(H, X.view(), Part::upper().only());
  if constexpr (is_complex<E>) {
    team.each(H.rows, 1, [=](Index i, Index) { H(i, i) = from_real<E>(real(H(i, i))); });
  }
}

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
    weak_ = pivots_.examine(R, S_);
    if (!G_R.data) {
      fill(team_, G_R_, 0);
    } else if (weak_ && !triangular) {
      team_.copy(G_R_, G_R.block(0, 0, R.rows, R.cols));
      keep_usable(G_R_, 0);
    } else {
      team_.copy(G_R_, G_R.block(0, 0, R.rows, R.cols), Part::upper());
    }
    return weak_;
  }

  FULLQR_FN MaskOf<E> doubts_a_pivot(View<E> R) const {
    return weak_ ? pivots_.has_doubtful(R) : MaskOf<E>{};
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
    const Matrix<E> G = G_A.columns(0, Q1.cols);
    if (weak_) pivots_.measure(G, R, G_R_, G_R2);
    if (Q1.rows == Q1.cols) return square(G_A, Q1, R, has_G_R);
    if (weak_) return tall_and_weak(G, Q1, R);
    team_.multiply(P_, Update::negate, Q1.adjoint(), G, Shape::upper);
    if (has_G_R) team_.multiply(P_, Update::add, G_R_.upper(), R.upper().adjoint(), Shape::upper);
    hermitian_part(team_, S_, P_);
    team_.multiply(G, Update::add, Q1, S_);
    solve_lower(team_, G, R.adjoint(), pivots_.inverse());
  }

 private:
  FULLQR_FN void square(Matrix<E> G_A, View<E> Q, View<E> R, bool has_G_R) {
    const Index k = Q.cols;
    const Matrix<E> S = S_, G_R = G_R_;
    team_.multiply(P_, Update::assign, Q.adjoint(), G_A.columns(0, k));
    if (has_G_R) team_.multiply(P_, Update::subtract, cotangent_of_r(), R.upper().adjoint());
    skew_part(team_, S, P_);
    if (weak_) pivots_.remove_noise(S);
    // S and the solution are lower triangular, so each band of rows needs only a leading block.
    for (Index first = 0; first < k; first += band_rows) {
      const Index last = min(first + band_rows, k);
      solve_lower(team_, S.block(first, 0, last - first, last), R.block(0, 0, last, last).adjoint(),
                  pivots_.inverse().block(0, 0, last, 1));
    }
    add(team_, G_R.columns(0, k), S);
    team_.multiply(G_A, Update::assign, Q, G_R);
  }

  // Q1 G_R stays out of the solve. Lanes without a weak pivot get the bits of the plain rule.
  FULLQR_OUTLINED void tall_and_weak(Matrix<E> G, View<E> Q1, View<E> R) {
    const Index k = Q1.cols;
    const Matrix<E> P = P_, F = F_, S = S_, G_R = G_R_;
    const auto present = pivots_.present();
    team_.multiply(P, Update::assign, Q1.adjoint(), G);
    team_.multiply(F, Update::assign, cotangent_of_r(), R.upper().adjoint());
    team_.each(k, k, [=](Index i, Index j) {
      // S - P, in which the lower triangle of P cancels.
      const E below = conj(F(j, i)) - F(i, j) - conj(P(j, i));
      const E diagonal = (below - P(i, j)) * constant<Real>(0.5);
      const E plain = i > j ? conj(F(j, i) - P(j, i)) : F(i, j) - P(i, j);
      S(i, j) = select(present, select(i > j, below, select(i == j, diagonal, -P(i, j))),
                       select(i == j, from_real<E>(real(plain)), plain));
      G_R(i, j) = select(present, G_R(i, j), E{});
    });
    team_.each(k, k, [=](Index i, Index j) { F(i, j) = S(i, j) + P(i, j); });
    pivots_.remove_noise(S, F, [=](Index i, Index j) { return -P(i, j); });
    team_.multiply(G, Update::add, Q1, S);
    if (complete_) pivots_.remove_noise(G);
    solve_lower(team_, G, R.adjoint(), pivots_.inverse());
    team_.multiply(G, Update::add, Q1, G_R);
  }

  FULLQR_FN View<E> cotangent_of_r() const { return weak_ ? G_R_.view() : G_R_.upper(); }

  Team& team_;
  WeakPivots<Team> pivots_;
  Matrix<E> G_R_, P_, F_, S_;
  bool complete_, weak_ = false;
};

// Q has k or m columns. The alarm is for a doubtful pivot, whose share G_Q may not hold.
template <class Team>
FULLQR_FN void qr_pullback_kernel(Team& team, const QrPullbackCall& call) {
  const Index m = call.Q.rows, n = call.R.cols, k = min(m, n), p = call.Q.cols - k;
  auto Q1_in = team.input(leading(call.Q, m, k)), R_in = team.input(leading(call.R, k, n));
  auto LU_in = team.input(call.LU), G_Q_in = team.input(call.G_Q);
  auto G_R1_in = team.input(leading(call.G_R, k, n));
  // Read in full only for a weak pivot.
  auto Q_in = team.input(p ? call.Q : Operand{}), G_R_in = team.input(p ? call.G_R : Operand{});
  auto G_A_out = team.staged_output(call.G_A);
  Complement<Team> complement(team, k, p);
  ThinPullback<Team> thin(team, m, n, p, call.tolerance);
  while (team.next()) {
    const auto G_A = team.target(G_A_out), G_Q1 = G_A.columns(0, k);
    const auto Q1 = team.read(Q1_in), R = team.read(R_in);
    if (G_Q_in) {
      const auto G_Q = team.read(G_Q_in);
      team.copy(G_Q1, G_Q.block(0, 0, m, k));
      if (p) {
        complement.set(Q1, team.read(LU_in));
        complement.pullback(G_Q1, G_Q.block(0, k, m, p));
      }
    } else {
      fill(team, G_Q1, 0);
    }
    const bool last_rows = thin.prepare(R, team.read(G_R1_in), false) && G_R_in;
    if (G_Q_in && m > k && !p) sound(call.alarm, thin.doubts_a_pivot(R));
    // The complement's workspace is free by now.
    const auto G_R2 = complement.Z.block(0, 0, last_rows ? p : 0, k);
    const auto Q2 = last_rows ? team.read(Q_in).block(0, k, m, p) : Q1;
    if (last_rows) {
      team.copy(G_R2, team.read(G_R_in).block(k, 0, p, k));
      thin.keep_usable(G_R2, k);
      team.multiply(complement.K, Update::assign, G_R2, R.upper().adjoint());
      team.multiply(G_Q1, Update::subtract, Q2, complement.K);
    }
    thin(G_A, Q1, R, bool(G_R1_in), G_R2);
    if (last_rows) team.multiply(G_A, Update::add, Q2, G_R2);
    team.flush(G_A_out);
  }
}

// LAPACK's packed form written out: A = Q1 R and I - Q1 = Y U.
template <class Team>
struct Expanded {
  using E = typename Team::Element;
  const Matrix<E> Y, Q1, R, T, U, inverse;

  FULLQR_FN Expanded(Team& team, Index m, Index n, Index k)
      : Y(team.matrix(m, k)),
        Q1(team.matrix(m, k)),
        R(team.matrix(k, n)),
        T(team.matrix(k, k)),
        U(team.matrix(k, k)),
        inverse(team.matrix(k, 1)) {}

  // T is free afterwards. `inverse` has the reciprocals of U's diagonal, with a zero for the
  // skipped last reflector of a real square or wide matrix, which is a constant.
  FULLQR_FN void set(Team& team, View<E> packed, View<E> tau) const {
    unpack_reflectors(team, Y, packed);
    team.copy(R, packed.block(0, 0, R.rows, R.cols), Part::upper());
    wy_factor(team, T, U, Y, tau);
    form_q(team, Q1, U, Y, T);
    team.each(R.rows, 1, [=, inverse = inverse](Index j, Index) {
      inverse[j] = select(!is_complex<E> && j == packed.rows - 1, E{}, reciprocal(tau(j, 0)));
    });
  }
};

// The alarm is for a doubtful pivot.
template <class Team>
FULLQR_FN void geqrf_pullback_kernel(Team& team, const GeqrfPullbackCall& call) {
  using E = typename Team::Element;
  const Index m = call.packed.rows, n = call.packed.cols, k = min(m, n), p = m - k;
  auto packed_in = team.input(call.packed), tau_in = team.input(call.tau);
  auto G_packed_in = team.input(call.G_packed), G_tau_in = team.input(call.G_tau);
  auto G_A_out = team.staged_output(call.G_A);
  const Expanded<Team> parts(team, m, n, k);
  const auto Y = parts.Y, T = parts.T, inverse = parts.inverse, W = team.matrix(k, k);
  ThinPullback<Team> thin(team, m, n, 0, call.tolerance);
  while (team.next()) {
    const auto packed = team.read(packed_in), tau = team.read(tau_in);
    const auto G_packed = team.read(G_packed_in), G_tau = team.read(G_tau_in);
    const auto G_A = team.target(G_A_out), G = G_A.columns(0, k), G1 = G.block(0, 0, k, k);
    const auto Y1 = Y.block(0, 0, k, k);
    parts.set(team, packed, tau);

    // T becomes C^H.
    team.copy(G, G_packed.block(0, 0, m, k), Part::strict_lower());
    team.multiply(W, Update::assign, G1.lower().adjoint(), Y1.lower(), Shape::upper);
    team.multiply(T, Update::negate, G.block(k, 0, p, k).adjoint(), Y.block(k, 0, p, k));
    team.each(k, k, [=](Index i, Index j) {
      const E on_diagonal = select(i == j, conj(G_tau(j, 0)) * tau(j, 0), E{});
      T(i, j) = select(i < j, W(i, j), T(i, j) + on_diagonal);
    });
    solve_lower(team, T, Y1.view());
    team.copy(G1, T.adjoint());

    // G_Q1 = -G U^-H.
    team.each(k, 1, [=](Index j, Index) { inverse[j] = conj(inverse[j]); });
    team.each(m, k, [=](Index i, Index j) { G(i, j) = -G(i, j); });
    solve_lower(team, G, parts.U.adjoint(), inverse.view());
    thin.prepare(parts.R.view(), G_packed, true);
    sound(call.alarm, thin.doubts_a_pivot(parts.R.view()));
    thin(G_A, parts.Q1.view(), parts.R.view(), true, {});
    team.flush(G_A_out);
  }
}

}  // namespace fullqr::FULLQR_TARGET
