// Least squares at any rank. Nothing is formed but the results, and what derivatives will need.
#pragma once

#include "kernels/decompose.h"

namespace fullqr::FULLQR_TARGET {

// Solves with A or with its adjoint, for some right-hand sides at a time.
template <class Team>
class SideSolver {
  using E = typename Team::Element;
  using Real = RealOf<E>;

 public:
  // The problem, which is that of the adjoint if so, is m x n.
  FULLQR_FN SideSolver(Team& team, Index m, Index n, Index width, bool adjoint)
      : team_(team),
        adjoint_(adjoint),
        C_(team.matrix(m, width)),
        X_(team.matrix(n, width)),
        Y_(team.matrix(width, min(m, n))) {}

  // Comes first. Each of the others may then be called once, in this order.
  FULLQR_FN void start(const AnyRank<Team>& factors, View<E> B) {
    const Matrix<E> C = C_.columns(0, count_ = B.cols);
    team_.copy(C, B);
    // A side that is not finite spoils no other.
    scale_ = safe_scale(team_, C);
    scale_ = select(scale_ == scale_, scale_, constant<Real>(1));
    rescale(team_, C, scale_);
    apply(factors, C, !adjoint_, true, C.rows);
  }

  FULLQR_FN Matrix<E> solution(const AnyRank<Team>& factors) const {
    const Index r = factors.size();
    const Matrix<E> X = X_.columns(0, count_), Y = Y_.block(0, 0, count_, r);
    team_.copy(Y, C_.block(0, 0, r, count_).adjoint());
    factors.divide(Y, !adjoint_);
    team_.copy(X.block(0, 0, r, count_), Y.adjoint());
    keep_rows(team_, X, factors.rank, true);
    apply(factors, X, adjoint_, false, r);
    rescale(team_, X, factors.scale / scale_);
    return X;
  }

  // In a rotated basis, which gives it the same norms.
  FULLQR_FN Matrix<E> rotated_residual(const AnyRank<Team>& factors) const {
    const Matrix<E> C = C_.columns(0, count_);
    // Zero times a NaN in A or B keeps it in the residual, also where that has no room.
    team_.each(factors.size(), 1, [=, rank = factors.rank](Index i, Index) {
      const Real kept = select(is_live(i, rank), Real{}, constant<Real>(1));
      for (Index j = 0; j < C.cols; ++j) C(i, j) = C(i, j) * kept;
    });
    return C;
  }

  FULLQR_FN Real squares(Matrix<E> column) const {
    return team_.sum_squares(column, reciprocal(scale_));
  }

  FULLQR_FN Matrix<E> residual(const AnyRank<Team>& factors) const {
    const Matrix<E> C = C_.columns(0, count_);
    apply(factors, C, !adjoint_, false, C.rows);
    rescale(team_, C, reciprocal(scale_));
    return C;
  }

 private:
  static FULLQR_FN void apply(const AnyRank<Team>& factors, Matrix<E> C, bool left, bool adjoint,
                              Index top) {
    left ? factors.apply_left(C, adjoint, top) : factors.apply_right(C, adjoint, top);
  }

  Team& team_;
  bool adjoint_;
  Matrix<E> C_, X_, Y_;
  Index count_ = 0;
  Real scale_{};
};

// Without B this only finds the rank. torch_fullqr/_backends/signatures.py has the layout of the
// factors. The alarm is for a tiny column that counts towards the rank.
template <class Team>
FULLQR_FN void least_squares_kernel(Team& team, const LeastSquaresCall& call) {
  using E = typename Team::Element;
  const Index m = call.A.rows, n = call.A.cols, k = min(m, n), l = max(m, n), s = call.B.cols;
  Sides sides = Sides::few(s, k);
  sides.widens = call.factors.data && !call.only_regular;
  auto A_in = team.input(call.A), B_in = team.input(call.B), rows_in = team.input(call.rows);
  auto X_out = team.output(call.X), residual_out = team.output(call.residual);
  auto regular_out = team.output(call.regular), kept_out = team.output(call.kept);
  auto factors_out = team.output(call.factors);
  AnyRank<Team> factors(team, m, n, sides, call.rule, call.rows.rows);
  SideSolver<Team> solver(team, call.adjoint ? n : m, call.adjoint ? m : n, sides.width,
                          call.adjoint);
  OnDemand<Decomposer<Team>> decompose;
  if (sides.widens) decompose.reserve(team, m, n);

  const auto solve = [&](View<E> B, MaskOf<E> mask) {
    for (Index first = 0; first < s; first += sides.width) {
      const Index count = min(sides.width, s - first);
      solver.start(factors, B.block(0, first, B.rows, count));
      merge(team, team.target(X_out).columns(first, count), solver.solution(factors), mask);
      const Matrix<E> C = solver.rotated_residual(factors);
      for (Index j = 0; j < count; ++j) {
        team.template write<ScalarOf<E>>(call.squares, first + j, solver.squares(C.column(j)),
                                         mask);
      }
      if (!residual_out) continue;
      merge(team, team.target(residual_out).columns(first, count), solver.residual(factors), mask);
    }
  };
  const auto store = [&] {
    const Matrix<E> all = team.target(factors_out), kept = team.target(kept_out);
    const Matrix<E> longer = all.block(0, 0, l, k), T = all.block(l, 0, k, k);
    const Matrix<E> shorter = all.block(l + k, 0, k, k);
    if (!factors.is_regular()) {
      decompose.make(team, m, n);
      return (*decompose)(factors, {m < n ? shorter : longer, T, m < n ? longer : shorter, kept});
    }
    // This route comes first, so the others overwrite their lanes.
    team.copy(longer, factors.qr.Y.view());
    team.copy(T, factors.qr.R.view());
    fill(team, shorter, 0);
    team.copy(shorter.block(0, 0, 1, k), factors.qr.tau.adjoint());
    fill(team, kept, 1);
  };

  while (team.next()) {
    const auto B = team.read(B_in);
    factors.start(team.read(A_in));
    if (rows_in) factors.stands_for(team.read(rows_in));
    MaskOf<E> regular{};
    while (factors.next(call.only_regular)) {
      if (factors.is_regular()) regular = factors.mask;
      team.template write<std::int64_t>(call.rank, 0, factors.rank, factors.mask);
      if (call.rule.regular.negligible > 0) {
        sound(call.alarm, factors.mask & factors.keeps_a_tiny_column());
      }
      solve(B, factors.mask);
      if (factors_out) store();
    }
    if (regular_out) write_flag(team, regular_out, regular);
    flush_present(team, X_out, residual_out, factors_out, kept_out);
  }
}

// R, c = Q1^H b, and the squared norms of the rest of b: a square problem with the solution of a
// tall one. The extremes are the RowSizes of A.
template <class Team>
FULLQR_FN void reduce_kernel(Team& team, const ReduceCall& call) {
  using E = typename Team::Element;
  const Index m = call.A.rows, n = call.A.cols, s = call.b.cols;
  auto A_in = team.input(call.A), b_in = team.input(call.b);
  auto R_out = team.output(call.R), c_out = team.output(call.c);
  auto squares_out = team.output(call.squares);
  TallQR<Team> qr(team, team.matrix(m, n), Sides::few(s, n));
  const auto sides = team.matrix(m, min(s, +sides_at_once));
  const auto sizes = team.reals(m, 1);
  while (team.next()) {
    team.copy(qr.Y, team.read(A_in));
    RowSizes<RealOf<E>> rows;
    rows.include(team, qr.Y, sizes);
    team.template write<ScalarOf<E>>(call.extremes, 0, rows.heaviest, !MaskOf<E>{});
    team.template write<ScalarOf<E>>(call.extremes, 1, rows.lightest, !MaskOf<E>{});
    qr.factor();
    give_sides(team, R_out, qr.R, 0);
    const auto b = team.read(b_in);
    for (Index first = 0; first < s; first += sides.cols) {
      const auto C = sides.columns(0, min(sides.cols, s - first));
      take_sides(team, C, b, first);
      qr.apply(C, true);
      give_sides(team, c_out, C.block(0, 0, n, C.cols), first);
      give_squares(team, team.target(squares_out), C.block(n, 0, m - n, C.cols), first);
    }
    flush_present(team, R_out, c_out, squares_out);
  }
}

// Of the columns.
template <class Team>
FULLQR_FN void norms_kernel(Team& team, const NormsCall& call) {
  using E = typename Team::Element;
  auto A_in = team.input(call.A);
  const auto A = team.matrix(call.A.rows, call.A.cols);
  while (team.next()) {
    team.copy(A, team.read(A_in));
    for (Index j = 0; j < A.cols; ++j) {
      team.template write<ScalarOf<E>>(call.norms, j, norm(team, A.column(j)), !MaskOf<E>{});
    }
  }
}

}  // namespace fullqr::FULLQR_TARGET
