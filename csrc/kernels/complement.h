// The last p columns of a complete Q as a function of its first n: Q2 = [0; I] + N Z^H, where
// N = [I; 0] - Q1 D and Z = Q21 N1^-1. LU holds the factors of N1 = D - Q11. The signs D are -1
// where a reflector was undone, and are those of the real part of LU's diagonal.
#pragma once

#include "kernels/householder.h"

namespace fullqr::FULLQR_TARGET {

template <class Team>
class Complement {
  using E = typename Team::Element;

 public:
  const Matrix<E> Z, K;

  FULLQR_FN Complement(Team& team, Index n, Index p) : Complement(team, team.matrix(p, n)) {}

  // With the caller's workspace for Z.
  FULLQR_FN Complement(Team& team, Matrix<E> place)
      : Z(place),
        K(team.matrix(Z.rows, Z.cols)),
        team_(team),
        inverses_(team.matrix(Z.rows ? Z.cols : 0, 2)) {}

  FULLQR_FN void set(View<E> Q1, View<E> LU) {
    const Matrix<E> inverses = inverses_;
    Q1_ = Q1;
    LU_ = LU;
    has_signs_ = false;
    for (Index i = 0; i < Z.cols; ++i) has_signs_ |= any(real(LU(i, i)) < RealOf<E>{});
    team_.each(Z.cols, 1, [=](Index i, Index) {
      inverses(i, 0) = reciprocal(LU(i, i));
      inverses(i, 1) = conj(inverses(i, 0));
    });
    team_.copy(Z, Q1.block(Z.cols, 0, Z.rows, Z.cols));
    divide(Z);
  }

  FULLQR_FN View<E> factors() const { return LU_; }
  // The reciprocals of the diagonal of U.
  FULLQR_FN View<E> inverse() const { return inverses_.column(0).view(); }

  // X = X D.
  FULLQR_FN void orient(Matrix<E> X) const {
    if (has_signs_) apply_signs(team_, X, inverse());
  }

  // X = X N1^-1.
  FULLQR_FN void divide(Matrix<E> X) const {
    team_.solve(X, LU_, inverse(), Shape::full);
    solve_lower(team_, X, LU_);
  }

  // X = X N1^-H.
  FULLQR_FN void divide_by_adjoint(Matrix<E> X) const {
    team_.solve(X, LU_.adjoint(), View<E>{}, Shape::full);
    solve_lower(team_, X, LU_.adjoint(), inverses_.column(1).view());
  }

  // dZ = (dQ21 + Z dQ11) N1^-1.
  FULLQR_FN void tangent(Matrix<E> dZ, Matrix<E> dQ1) const {
    const Index p = Z.rows, n = Z.cols;
    team_.copy(dZ, dQ1.view().block(n, 0, p, n));
    team_.multiply(dZ, Update::add, Z, dQ1.block(0, 0, n, n));
    divide(dZ);
  }

  // Adds [Z^H X; X] to G_Q1. That is what a cotangent X N1^H of Z adds.
  FULLQR_FN void lift(Matrix<E> G_Q1, Matrix<E> X) const {
    team_.multiply(G_Q1.block(0, 0, Z.cols, Z.cols), Update::add, Z.adjoint(), X);
    add(team_, G_Q1.block(Z.cols, 0, Z.rows, Z.cols), X);
  }

  // Folds the cotangent of Q2 into that of Q1, and leaves K = G_Q2^H N N1^-H.
  FULLQR_FN void pullback(Matrix<E> G_Q1, View<E> G_Q2) const {
    team_.copy(K, G_Q2.block(0, 0, Z.cols, Z.rows).adjoint());
    orient(K);
    orient(G_Q1);
    // Each block of a large cotangent is read from memory once, for both of its products.
    const Index m = G_Q2.rows, p = Z.rows, n = Z.cols;
    const bool blocked = Team::has_panels && n <= 64 && m > 1024;
    const Index height = blocked ? 256 : m, breadth = blocked ? 256 : p;
    for (Index i = 0; i < m; i += height) {
      for (Index j = 0; j < p; j += breadth) {
        const Index rows = min(height, m - i), cols = min(breadth, p - j);
        const View<E> G = G_Q2.block(i, j, rows, cols);
        team_.multiply(K.block(j, 0, cols, n), Update::subtract, G.adjoint(),
                       Q1_.block(i, 0, rows, n));
        team_.multiply(G_Q1.block(i, 0, rows, n), Update::subtract, G, Z.block(j, 0, cols, n));
      }
    }
    orient(K);
    orient(G_Q1);
    divide_by_adjoint(K);
    lift(G_Q1, K);
  }

 private:
  Team& team_;
  Matrix<E> inverses_;
  View<E> Q1_{}, LU_{};
  bool has_signs_ = false;
};

}  // namespace fullqr::FULLQR_TARGET
