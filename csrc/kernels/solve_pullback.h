// The backward pass of least squares, from either form of the factors. The formulas are in
// docs/derivatives.md, and torch_fullqr/_rules/least_squares.py is the reference.
#pragma once

#include "kernels/any_rank.h"
#include "kernels/augmented.h"
#include "kernels/solve.h"

namespace fullqr::FULLQR_TARGET {

// C = scale A, or with `add` C + scale A.
template <class Team, class E>
FULLQR_OUTLINED void scaled(Team& team, Matrix<E> C, View<E> A, RealOf<E> scale, bool add = false) {
  for (Index j = 0; j < C.cols; ++j) {
    team.each(C.rows, 1,
              [=](Index i, Index) { C(i, j) = (add ? C(i, j) : E{}) + A(i, j) * scale; });
  }
}

// Some columns of what the forward pass gave, and of the cotangents that are present.
template <class E>
struct Solved {
  View<E> X, G_X, G_residual;
  bool wants_A;
};

// The cotangent of the matrix is `left right^H`. Its terms are -G_B X^H, r F^H for the residual r,
// and V N^H, where N lies in the null space.
template <class E>
struct OuterProducts {
  Matrix<E> left, right;
  Index count = 0;  // of columns in a term

  template <class Team>
  FULLQR_FN OuterProducts(Team& team, Index m, Index n, Index width)
      : left(team.matrix(m, 3 * width)), right(team.matrix(n, 3 * width)) {}

  FULLQR_FN Matrix<E> left_of(int term) const { return left.columns(term * count, count); }
  FULLQR_FN Matrix<E> right_of(int term) const { return right.columns(term * count, count); }
};

// From Q T Z^H, or Q T^H Z^H.
template <class Team>
class GeneralPullback {
  using E = typename Team::Element;
  using R = RealOf<E>;

 public:
  R lift{};  // F has this factor too many, or it would underflow for a huge matrix

  FULLQR_FN GeneralPullback(Team& team, Index k, Index width)
      : team_(team), solve_(team, k, width) {}

  FULLQR_FN void set(View<E> Q, View<E> T, View<E> Z, bool adjoint, double like_size) {
    Q_ = Q, Z_ = Z, adjoint_ = adjoint;
    solve_.set(T, like_size);
    lift = select(solve_.unit > constant<R>(1 / sqrt(sqrt(tiny<R>))), solve_.unit, constant<R>(1));
  }

  // Finds G_B, F, V and N.
  FULLQR_OUTLINED void operator()(const OuterProducts<E>& terms, const Solved<E>& given) const {
    const Matrix<E> G_B = terms.left_of(0), outside = terms.left_of(1), V = terms.left_of(2);
    const Matrix<E> X = terms.right_of(0), F = terms.right_of(1), N = terms.right_of(2);
    const bool has_G_residual = given.G_residual.data;
    if (given.G_X.data) {
      team_.copy(N, given.G_X);
      solve_(G_B, N, Z_, Q_, !adjoint_, given.wants_A);
    } else {
      fill(team_, G_B, 0);
    }
    if (given.wants_A || has_G_residual) {
      team_.copy(outside, G_B.view());
      if (has_G_residual) scaled(team_, outside, given.G_residual, constant<R>(-1), true);
      rescale(team_, outside, lift);
      solve_(F, outside, Q_, Z_, adjoint_, has_G_residual);
      if (has_G_residual) scaled(team_, G_B, outside.view(), -reciprocal(lift), true);
    }
    if (!given.wants_A || !given.G_X.data) return;
    // A^+H X has the square of the least pivot as a divisor, and could overflow where it is to be
    // multiplied by zero.
    scaled(team_, X, given.X, solve_.unit);
    solve_(V, X, Z_, Q_, !adjoint_, false);
    rescale(team_, N, reciprocal(solve_.unit));
  }

 private:
  Team& team_;
  Solver<Team> solve_;
  View<E> Q_{}, Z_{};
  bool adjoint_ = false;
};

// From the plain QR of a regular matrix, or of its adjoint if the problem is not `tall`.
template <class Team>
class RegularPullback {
  using E = typename Team::Element;

 public:
  FULLQR_FN RegularPullback(Team& team, Index l, Index k, Index s, bool tall)
      : team_(team), system_(team, l, k, 0, s), tall_(tall) {}

  FULLQR_FN void set(View<E> Y, View<E> R, View<E> tau_adjoint) {
    team_.copy(system_.objective.Y, Y);
    team_.copy(system_.objective.R, R);
    team_.copy(system_.objective.tau, tau_adjoint.adjoint());
    system_.objective.prepare();
  }

  // Finds G_B, and of the other two terms the one that is not zero, as the second.
  FULLQR_OUTLINED void operator()(const OuterProducts<E>& terms, const Solved<E>& given) const {
    const Matrix<E> G_B = terms.left_of(0), other = terms.right_of(1), none{};
    take_sides(team_, G_B, tall_ ? given.G_residual : View<E>{}, 0);
    take_sides(team_, other, given.G_X, 0);
    if (tall_) {
      system_.solve(G_B, other, none, given.G_residual.data, given.G_X.data, true);
      return rescale(team_, other, constant<RealOf<E>>(-1));
    }
    system_.solve(other, G_B, none, true, false, given.wants_A);
    if (!given.wants_A) return;
    team_.copy(terms.right_of(0), given.X);
    fill(team_, terms.left_of(1), 0);
    system_.solve(terms.right_of(0), terms.left_of(1), none, true, false, false);
  }

 private:
  Team& team_;
  AugmentedSystem<Team> system_;
  bool tall_;
};

// For the problem `Q T Z^H`, or `Q T^H Z^H` if `adjoint`. Where it is `regular`, the three hold
// reflectors instead. G_A is the cotangent of the problem's matrix, or if `of_adjoint` of its
// adjoint.
struct PullbackOperands {
  Operand Q, T, Z, regular, X, residual, G_X, G_residual, G_squares, G_A, G_B;
  bool adjoint, of_adjoint;
  double like_size;
};

template <class Team>
FULLQR_OUTLINED void pull_back_solves(Team& team, const PullbackOperands& call) {
  using E = typename Team::Element;
  using R = RealOf<E>;
  const Index m = call.residual.rows, n = call.X.rows, k = min(m, n), s = call.X.cols;
  const Index width = min(s, +sides_at_once);
  const bool tall = m > n || (m == n && !call.adjoint);
  const bool solves = call.G_X.data || call.G_residual.data, mixes = solves && call.regular.data;
  auto Q_in = team.input(call.Q), T_in = team.input(call.T), Z_in = team.input(call.Z);
  auto tau_in = team.input(leading(tall ? call.Z : call.Q, 1, k));
  auto regular_in = team.input(call.regular), X_in = team.input(call.X);
  auto residual_in = team.input(call.residual), G_squares_in = team.input(call.G_squares);
  auto G_X_in = team.input(call.G_X), G_residual_in = team.input(call.G_residual);
  auto G_A_out = team.output(transposed(call.G_A)), G_B_out = team.output(call.G_B);
  OuterProducts<E> terms(team, m, n, width);
  OnDemand<OuterProducts<E>> apart;  // for regular lanes beside others
  OnDemand<GeneralPullback<Team>> general;
  OnDemand<RegularPullback<Team>> plain;
  if (solves) general.reserve(team, k, width);
  if (mixes) plain.reserve(team, max(m, n), k, s, tall);

  while (team.next()) {
    const MaskOf<E> regular = mixes ? real(team.read(regular_in)(0, 0)) != R{} : MaskOf<E>{};
    const bool any_regular = any(regular), any_general = solves && any(!regular);
    if (solves) {
      const auto longer = team.read(tall ? Q_in : Z_in), T = team.read(T_in);
      if (any_regular) {
        plain.make(team, max(m, n), k, s, tall);
        plain->set(longer, T, team.read(tau_in));
      }
      if (any_general) {
        const auto shorter = team.read(tall ? Z_in : Q_in);
        general.make(team, k, width);
        general->set(tall ? longer : shorter, T, tall ? shorter : longer, call.adjoint,
                     call.like_size);
      }
    }
    const auto X = team.read(X_in), residual = team.read(residual_in);
    const auto G_X = team.read(G_X_in), G_residual = team.read(G_residual_in);
    const auto G_squares = team.read(G_squares_in);
    for (Index first = 0; first < s; first += width) {
      const Index count = terms.count = min(width, s - first);
      const auto some = [=](View<E> V) { return V.data ? V.block(0, first, V.rows, count) : V; };
      const Solved<E> given{some(X), some(G_X), some(G_residual), bool(G_A_out)};
      const Matrix<E> G_B = terms.left_of(0);
      const View<E> r = some(residual);
      const int used = !solves ? 1 : any_general && G_X_in ? 3 : 2;

      if (!solves) fill(team, G_B, 0);
      if (any_general) (*general)(terms, given);
      if (any_general && G_A_out) scaled(team, terms.left_of(1), r, reciprocal(general->lift));
      if (any_regular) {
        const bool beside = has_lanes<E> && any_general;
        if (beside) apart.make(team, m, n, width), apart->count = count;
        const OuterProducts<E>& own = beside ? *apart : terms;
        (*plain)(own, given);
        if (tall && G_A_out) team.copy(own.left_of(1), r);
        if (beside) {
          fill(team, own.left_of(2), 0), fill(team, own.right_of(2), 0);
          merge(team, terms.left.columns(0, used * count), own.left, regular);
          merge(team, terms.right.columns(0, used * count), own.right, regular);
        }
      }
      // X is optimal, so the cotangent of the squares needs no solve.
      for (Index j = 0; j < count && G_squares_in; ++j) {
        scaled(team, G_B.column(j), r.block(0, j, m, 1), 2 * real(G_squares(first + j, 0)), true);
      }
      give_sides(team, G_B_out, G_B, first);
      if (!G_A_out) continue;
      scaled(team, terms.right_of(0), given.X, constant<R>(-1));
      const Matrix<E> left = terms.left.columns(0, used * count);
      const Matrix<E> right = terms.right.columns(0, used * count);
      team.multiply(team.target(G_A_out), first ? Update::add : Update::assign,
                    (call.of_adjoint ? left : right).adjoint().transposed(),
                    (call.of_adjoint ? right : left).view().transposed());
    }
    flush_present(team, G_A_out, G_B_out);
  }
}

template <class Team>
FULLQR_FN void solve_pullback_kernel(Team& team, const SolvePullbackCall& call) {
  pull_back_solves(team, {call.Q,
                          call.T,
                          call.Z,
                          {},
                          call.X,
                          call.residual,
                          call.G_X,
                          call.G_residual,
                          {},
                          transposed(call.G_A_transposed),
                          call.G_B,
                          call.adjoint,
                          false,
                          call.like_size});
}

// The factors may be absent if only the squares have a cotangent.
template <class Team>
FULLQR_FN void least_squares_pullback_kernel(Team& team, const LeastSquaresPullbackCall& call) {
  using E = typename Team::Element;
  const Index m = call.residual.rows, n = call.X.rows, k = min(m, n), l = max(m, n);
  const bool tall = m > n || (m == n && !call.adjoint);
  const Operand longer = rows_of<E>(call.factors, 0, l), T = rows_of<E>(call.factors, l, k);
  const Operand shorter = rows_of<E>(call.factors, l + k, k);
  pull_back_solves(team, {tall ? longer : shorter, T, tall ? shorter : longer, call.regular, call.X,
                          call.residual, call.G_X, call.G_residual, call.G_squares, call.G_A,
                          call.G_B, call.adjoint, call.adjoint, call.like_size});
}

}  // namespace fullqr::FULLQR_TARGET
