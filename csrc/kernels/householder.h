// Building blocks: safe norms, one reflector, and the WY form of several.
#pragma once

#include "kernels/matrix.h"

namespace fullqr::FULLQR_TARGET {

// Brings the squares of any finite numbers into range.
template <class E>
constexpr double scale_down = is_single<E> ? 0x1p-80 : 0x1p-600;

template <class R>
struct ScaledNorm {
  R norm, scale;  // |scale * x|, and a power of two that is 1 unless the squares leave the range
};

template <class Team, class E>
FULLQR_FN ScaledNorm<RealOf<E>> scaled_norm(Team& team, Matrix<E> x) {
  using R = RealOf<E>;
  // Below `low` squares lose digits to underflow. The scales bring any finite column inside.
  const R low = constant<R>(is_single<E> ? 0x1p-100 : 0x1p-960);
  const R high = constant<R>(is_single<E> ? 0x1p120 : 0x1p1000);
  const R up = constant<R>(is_single<E> ? 0x1p100 : 0x1p600);
  const R down = constant<R>(scale_down<E>);
  R scale = constant<R>(1);
  R sum = team.sum_squares(x, scale);
  if (any((sum < low) | (sum > high))) {
    scale = select(sum < low, up, select(sum > high, down, scale));
    sum = team.sum_squares(x, scale);
  }
  return {sqrt(sum), scale};
}

template <class Team, class E>
FULLQR_FN RealOf<E> norm(Team& team, Matrix<E> x) {
  const auto scaled = scaled_norm(team, x);
  return scaled.norm / scaled.scale;
}

template <class E>
struct Reflector {
  E tau, beta;  // (I - tau v v^H)^H x = beta e1
};

// Overwrites the column x with v, whose head is 1. The signs are LAPACK's, but a column that is
// already zero below its head gets tau = 2, the limit from nearby, where LAPACK sets 0. A head of
// -0 counts as negative if zeros have a sign.
template <class Team, class E>
FULLQR_FN Reflector<E> make_reflector(Team& team, Matrix<E> x, bool signed_zeros = true) {
  using R = RealOf<E>;
  const auto scaled = scaled_norm(team, x);
  const R scale = scaled.scale, one = constant<R>(1);
  const E alpha = x[0] * scale;
  const R beta = -copysign(scaled.norm, signed_zeros ? real(alpha) : real(alpha) + R{});
  const auto zero = scaled.norm == R{};
  const E pivot = select(zero, constant<E>(1), alpha - from_real<E>(beta));
  const E factor = reciprocal(pivot);
  team.each(x.rows, 1,
            [=](Index i, Index) { x[i] = select(i == 0, constant<E>(1), x[i] * scale * factor); });
  E tau = -pivot;
  if constexpr (is_complex<E>) {
    tau = {tau.re / beta, tau.im / beta};
  } else {
    tau = tau / beta;
  }
  return {select(zero, constant<E>(2), tau), from_real<E>(any(scale != one) ? beta / scale : beta)};
}

template <class Team, class E>
FULLQR_OUTLINED void fill(Team& team, Matrix<E> A, double value) {
  team.each(A.rows, A.cols, [=](Index i, Index j) { A(i, j) = constant<E>(value); });
}

// C += A.
template <class Team, class E>
FULLQR_OUTLINED void add(Team& team, Matrix<E> C, Matrix<E> A) {
  team.each(C.rows, C.cols, [=](Index i, Index j) { C(i, j) = C(i, j) + A(i, j); });
}

// Negates the columns of A, or its `rows`, whose entries in the column `signs` have a negative real
// part. A zero does not become -0.
template <class Team, class E>
FULLQR_OUTLINED void apply_signs(Team& team, Matrix<E> A, View<E> signs, bool rows = false) {
  const Index length = rows ? A.cols : A.rows, along = rows ? A.stride : 1;
  for (Index j = 0; j < signs.rows; ++j) {
    const auto negative = real(signs(j, 0)) < RealOf<E>{};
    if (!any(negative)) continue;
    E* const x = rows ? &A(j, 0) : &A(0, j);
    team.each(length, 1, [=](Index i, Index) {
      x[i * along] = select(negative, E{} - x[i * along], x[i * along]);
    });
  }
}

template <class Team, class E>
FULLQR_FN void set_diagonal(Team& team, Matrix<E> A, double value) {
  team.each(min(A.rows, A.cols), 1, [=](Index i, Index) { A(i, i) = constant<E>(value); });
}

template <class Team, class E>
FULLQR_FN void add_identity(Team& team, Matrix<E> A, double times = 1) {
  team.each(min(A.rows, A.cols), 1,
            [=](Index i, Index) { A(i, i) = A(i, i) + constant<E>(times); });
}

// A = scale A.
template <class Team, class E>
FULLQR_OUTLINED void rescale(Team& team, Matrix<E> A, RealOf<E> scale) {
  if (!any(scale != constant<RealOf<E>>(1))) return;
  team.each(A.rows, A.cols, [=](Index i, Index j) { A(i, j) = A(i, j) * scale; });
}

// The terms of a reflection can be several times the norm of a column. This is the power of two
// that keeps them in range: 1 unless A is near overflow, and NaN if it is not finite.
template <class Team, class E>
FULLQR_OUTLINED RealOf<E> safe_scale(Team& team, Matrix<E> A) {
  using R = RealOf<E>;
  const R one = constant<R>(1);
  if (!any(!(team.rough_squares(A.view(), one) < constant<R>(INFINITY)))) return one;
  const R squares = team.rough_squares(A.view(), constant<R>(scale_down<E>));
  constexpr double most = headroom * scale_down<E> * 4 / tiny<E>;
  return select(squares < constant<R>(most * most), one, constant<R>(headroom)) + squares * R{};
}

// Applies that scale, so that a NaN or an infinity also spreads through its matrix.
template <class Team, class E>
FULLQR_FN RealOf<E> make_safe(Team& team, Matrix<E> A) {
  const RealOf<E> scale = safe_scale(team, A);
  rescale(team, A, scale);
  return scale;
}

// Zeroes what lies below the diagonal.
template <class Team, class E>
FULLQR_FN void keep_upper(Team& team, Matrix<E> A) {
  const Matrix<E> left = A.columns(0, min(A.rows, A.cols));
  team.copy(left, left.view(), Part::upper());
}

// Zeroes the diagonal and what lies above it.
template <class Team, class E>
FULLQR_FN void keep_strict_lower(Team& team, Matrix<E> A) {
  const Matrix<E> top = A.block(0, 0, min(A.rows, A.cols), A.cols);
  team.copy(top, top.view(), Part::strict_lower());
}

// S = U + U^H, where U is the part of X above its diagonal.
template <class Team, class E>
FULLQR_FN void mirror_strict_upper(Team& team, Matrix<E> S, Matrix<E> X) {
  team.copy(S, X.view(), Part::strict_upper());
  team.copy(S, X.adjoint(), Part::strict_lower().only());
}

// The reflectors of LAPACK's packed form, with their zeros and ones written out.
template <class Team, class E>
FULLQR_FN void unpack_reflectors(Team& team, Matrix<E> Y, View<E> packed) {
  team.copy(Y, packed.block(0, 0, Y.rows, Y.cols), Part::strict_lower());
  set_diagonal(team, Y, 1);
}

// X = X L^-1 for a lower triangular L; see Team::solve.
template <class Team, class E, bool Conj>
FULLQR_FN void solve_lower(Team& team, Matrix<E> X, View<E, Conj> L, View<E> inverse = {}) {
  team.solve(X.reversed_columns(), L.reversed(), inverse.reversed(), Shape::full);
}

// The reciprocals of a real diagonal.
template <class Team, class E>
FULLQR_OUTLINED void invert_diagonal(Team& team, Matrix<E> inverse, View<E> R) {
  team.each(inverse.rows, 1,
            [=](Index i, Index) { inverse[i] = from_real<E>(reciprocal(real(R(i, i)))); });
}

// X = X R^-1 or X R^-H, for an upper triangular R with that `inverse` of its diagonal.
template <class Team, class E>
FULLQR_OUTLINED void divide(Team& team, Matrix<E> X, View<E> R, Matrix<E> inverse, bool adjoint) {
  if (X.cols == 0) return;
  if (adjoint) return solve_lower(team, X, R.adjoint(), inverse.view());
  team.solve(X, R, inverse.view(), Shape::full);
}

// Updates what lies above the diagonal of S with Y^H Y. The other entries become unspecified.
template <class Team, class E>
FULLQR_FN void strict_gram(Team& team, Matrix<E> S, Update update, View<E> Y) {
  const Index k = Y.cols - 1;
  if (k < 1) return;
  team.multiply(S.block(0, 1, k, k), update, Y.block(0, 0, Y.rows, k).with(Y.shape).adjoint(),
                Y.block(0, 1, Y.rows, k).with(Y.shape), Shape::upper);
}

// The T of `wy_factor`, from its S.
template <class Team, class E>
FULLQR_FN void invert_gram(Team& team, Matrix<E> T, Matrix<E> S, View<E> tau) {
  fill(team, T, 0);
  set_diagonal(team, T, 1);
  team.solve(T, S.view(), tau, Shape::upper);
}

// The T of Q = I - Y T Y^H, which solves T (diag(tau)^-1 + S) = I for S = strict_upper(Y^H Y).
// The solve multiplies by tau, so tau may be zero. `gram` is left with S above its diagonal.
template <class Team, class E>
FULLQR_OUTLINED void wy_factor(Team& team, Matrix<E> T, Matrix<E> gram, Matrix<E> Y, View<E> tau) {
  strict_gram(team, gram, Update::assign, Y.lower());
  invert_gram(team, T, gram, tau);
}

// C = Q C or Q^H C for Q = I - Y T Y^H, where C is zero below its `top` rows. V and W are scratch.
template <class Team, class E>
FULLQR_OUTLINED void apply_wy(Team& team, Matrix<E> C, Matrix<E> Y, Matrix<E> T, Matrix<E> V,
                              Matrix<E> W, bool adjoint, Index top) {
  team.multiply(V, Update::assign, Y.block(0, 0, top, Y.cols).lower().adjoint(),
                C.block(0, 0, top, C.cols));
  if (adjoint) {
    team.multiply(W, Update::assign, T.upper().adjoint(), V);
  } else {
    team.multiply(W, Update::assign, T.upper(), V);
  }
  team.multiply(C, Update::subtract, Y.lower(), W);
}

// The leading columns of Q = I - Y T Y^H. U receives T Y^H for those columns.
template <class Team, class E>
FULLQR_FN void form_q(Team& team, Matrix<E> Q, Matrix<E> U, Matrix<E> Y, Matrix<E> T) {
  team.multiply(U, Update::assign, T.upper(), Y.block(0, 0, Q.cols, Y.cols).lower().adjoint());
  team.multiply(Q, Update::negate, Y.lower(), U.upper());
  add_identity(team, Q);
}

}  // namespace fullqr::FULLQR_TARGET
