// The null space at a given rank, in the basis of torch_fullqr/_ops/null_space.py, and its
// backward pass. docs/derivatives.md has the formulas.
#pragma once

#include "kernels/any_rank.h"

namespace fullqr::FULLQR_TARGET {

// With its coordinates sorted, N is the end of the complete Q of the row space's projector, cut to
// its first r columns.
template <class Team>
class NullBasis {
  using E = typename Team::Element;
  using Real = RealOf<E>;

 public:
  const Matrix<E> Z, N;  // orthonormal bases of the rows and of the null space

  FULLQR_OUTLINED NullBasis(Team& team, Index n, Index r)
      : Z(team.matrix(n, r)),
        N(team.matrix(n, n - r)),
        team_(team),
        qr_(team, team.matrix(n, r), {max(r, n - r), true}),
        choose_(team, n),
        W_(team.matrix(r, n)),
        weights_(team.reals(n, 2)),
        order_{team.places(n, 1)} {
    const Matrix<Real> weights = weights_;
    team.each(n, 1, [=](Index j, Index) { weights[j] = constant<Real>(std::exp(-1.0 * j / n)); });
  }

  FULLQR_OUTLINED void find(const AnyRank<Team>& factors) {
    const Index n = Z.rows, r = Z.cols;
    const Matrix<E> W = W_;
    fill(team_, Z, 0);
    set_diagonal(team_, Z, 1);
    factors.apply_right(Z, false, r);
    team_.copy(W, Z.adjoint());
    for (Index j = 0; j < n; ++j) {
      team_.each(r, 1, [=, weight = weights_[j]](Index i, Index) { W(i, j) = W(i, j) * weight; });
    }
    choose_(W, {false, 0, 0, 0, true});
    sort();
    order_.on_rows(team_, Z);
    team_.multiply(qr_.Y, Update::assign, Z, Z.block(0, 0, r, r).adjoint());
    qr_.factor();
    fill(team_, N, 0);
    set_diagonal(team_, N.block(r, 0, n - r, n - r), 1);
    qr_.apply(N, false);
    order_.undo_on_rows(team_, N);
  }

  // Turns G_N into the y in the row space for which the loss changes by Re <y, A^+ dA N>. The
  // arguments are workspace; B has the shape of Z, S is r x r, and M, H and J have n - r rows.
  FULLQR_OUTLINED void pull_back(Matrix<E> G, Matrix<E> B, Matrix<E> S, Matrix<E> M, Matrix<E> H,
                                 Matrix<E> J) const {
    const Index n = Z.rows, r = Z.cols, free = n - r;
    const Matrix<E> Q = Z, R = qr_.R, inverse = W_.column(0);
    order_.on_rows(team_, G);
    order_.on_rows(team_, N);
    fill(team_, Q, 0);
    set_diagonal(team_, Q, 1);
    qr_.expand(Q);
    // N = [0; I] + ([I; 0] - Q) M^H, where M = Q2 (I - R)^-H.
    team_.each(r, r, [=](Index i, Index j) { S(i, j) = constant<E>(i == j) - R(i, j); });
    invert_diagonal(team_, inverse, S.view());
    team_.copy(M, Q.view().block(r, 0, free, r));
    divide(team_, M, S.view(), inverse, true);
    team_.copy(H, G.block(0, 0, r, free).adjoint());
    team_.multiply(H, Update::subtract, G.adjoint(), Q);
    divide(team_, H, S.view(), inverse, false);
    // B is the cotangent of Q.
    team_.multiply(B.block(0, 0, r, r), Update::assign, M.adjoint(), H);
    team_.copy(B.block(r, 0, free, r), H.view());
    team_.multiply(B, Update::subtract, G, M);
    // Q also turns within its span, to keep its top triangular.
    const Matrix<E> turn = W_.columns(0, r);
    team_.multiply(turn, Update::assign, Q.adjoint(), B);
    team_.each(r, r, [=](Index i, Index j) {
      S(i, j) = (turn(i, j) - conj(turn(j, i))) * constant<Real>(i > j ? 1 : i == j ? 0.5 : 0);
    });
    team_.copy(J, N.block(0, 0, r, free).adjoint());
    qr_.divide(J, false);
    team_.multiply(H, Update::assign, N.adjoint(), B);
    team_.multiply(H, Update::add, J, S.adjoint());
    team_.multiply(G, Update::assign, Q, H.adjoint());
    order_.undo_on_rows(team_, G);
    order_.undo_on_rows(team_, N);
  }

 private:
  // Finds the exchanges that put the chosen axes first, and keep each group in its own order.
  FULLQR_FN void sort() {
    const Index n = Z.rows, r = Z.cols;
    const Matrix<Real> target = weights_.column(1);
    const auto others = order_.others;
    Real chosen{};
    for (Index i = 0; i < n; ++i) {
      const Real position = constant<Real>(static_cast<double>(i));
      MaskOf<E> is_chosen{};
      for (Index j = 0; j < r; ++j) is_chosen = is_chosen | (choose_.origin(j) == position);
      const Real other = constant<Real>(static_cast<double>(r)) + position - chosen;
      team_.each(1, 1, [=](Index, Index) { target[i] = select(is_chosen, chosen, other); });
      chosen = select(is_chosen, chosen + constant<Real>(1), chosen);
    }
    for (Index j = 0; j < n; ++j) {
      const Real position = constant<Real>(static_cast<double>(j));
      PlaceOf<E> other = place<E>(j);
      for (Index i = j + 1; i < n; ++i) other = select(target[i] == position, place<E>(i), other);
      team_.each(1, 1, [=](Index, Index) { others[j] = other; });
      exchange(team_, target, j, other, true);
    }
  }

  Team& team_;
  TallQR<Team> qr_;
  PivotedFactorization<Team> choose_;
  Matrix<E> W_;
  Matrix<Real> weights_;  // which keep structured matrices away from ties, and scratch
  Exchanges<Team> order_;
};

// The shape of N gives the rank. If A has a lower one, N spans a part of its null space.
template <class Team>
FULLQR_FN void null_space_kernel(Team& team, const NullSpaceCall& call) {
  using E = typename Team::Element;
  const Index m = call.A.rows, n = call.A.cols, r = n - call.N.cols;
  const auto rank = constant<RealOf<E>>(static_cast<double>(r));
  auto A_in = team.input(call.A);
  auto N_out = team.output(call.N);
  AnyRank<Team> factors(team, m, n, Sides::few(r, min(m, n)).at_once(r), call.rule);
  NullBasis<Team> basis(team, n, r);
  while (team.next()) {
    factors.start(team.read(A_in), rank);
    while (factors.next()) {
      basis.find(factors);
      merge(team, team.target(N_out), basis.N, factors.mask);
    }
    team.flush(N_out);
  }
}

// Factors again, by the rule of the forward pass.
template <class Team>
FULLQR_FN void null_space_pullback_kernel(Team& team, const NullSpacePullbackCall& call) {
  using E = typename Team::Element;
  const Index m = call.A.rows, n = call.A.cols;
  const Index free = call.G.cols, r = n - free, terms = r < m ? 2 * free : free;
  auto A_in = team.input(call.A), G_in = team.input(call.G);
  auto G_A_out = team.output(transposed(call.G_A));
  AnyRank<Team> factors(team, m, n, Sides::few(r, min(m, n)).at_once(max(r, free)), call.rule);
  NullBasis<Team> basis(team, n, r);
  // G_A is left right^H.
  const auto left = team.matrix(m, 2 * free), right = team.matrix(n, 2 * free);
  const auto h = left.columns(0, free), y = right.columns(free, free);
  const auto B = team.matrix(n, r), S = team.matrix(r, r),
             G_A = team.matrix(has_lanes<E> ? n : 0, m);
  const auto M = team.matrix(free, r), H = team.matrix(free, r), rows = team.matrix(free, n);
  while (team.next()) {
    const auto A = team.read(A_in), G = team.read(G_in);
    factors.start(A, constant<RealOf<E>>(static_cast<double>(r)));
    while (factors.next()) {
      basis.find(factors);
      team.copy(y, G);
      basis.pull_back(y, B, S, M, H, rows.columns(0, r));
      // h = K^+H y, for the kept columns K and their rows of y.
      if (factors.is_plain()) factors.qr.apply(y, true);
      team.copy(rows, y.adjoint());
      const Index size = factors.size();
      const Matrix<E> u = rows.columns(0, size);
      factors.is_plain() ? factors.qr.divide(u, true) : void(factors.cut->to_basis(rows));
      rescale(team, u, factors.scale);
      fill(team, h, 0);
      team.copy(h.block(0, 0, size, free), u.adjoint());
      factors.apply_left(h, false, size);
      team.copy(right.columns(0, free), basis.N.view());
      if (r < m) {
        // K moves too, and with it the projection that cuts A down to its rank.
        factors.cut->left.divide(u, true);
        factors.cut->unscale(u);
        rescale(team, u, factors.scale);
        fill(team, y, 0);
        team.copy(y.block(0, 0, size, free), u.adjoint());
        factors.cut->left.columns.undo_on_rows(team, y);
        team.multiply(left.columns(free, free), Update::assign, A, basis.N);
      }
      const Matrix<E> target = team.target(G_A_out), result = has_lanes<E> ? G_A : target;
      team.multiply(result, Update::assign, right.columns(0, terms).adjoint().transposed(),
                    left.columns(0, terms).view().transposed());
      merge(team, target, result, factors.mask);
    }
    team.flush(G_A_out);
  }
}

}  // namespace fullqr::FULLQR_TARGET
