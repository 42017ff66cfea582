// Variable projection for one curve: the residual and its Jacobian, reduced to a triangle.
// torch_fullqr/_fit/linear/linearize.py is the same in torch, and derives the formulas.
#pragma once

#include "fit/projection.h"

namespace fullqr::FULLQR_TARGET {

// The (k + 2) x (k + 1) matrix that linearize.py describes.
template <class R>
struct Linearization : Matrix<R> {
  FULLQR_FN Index k() const { return this->cols - 1; }
  FULLQR_FN R& size() const { return (*this)(k(), k()); }
  FULLQR_FN R& error(Index l) const { return (*this)(k() + 1, l); }
  FULLQR_FN R& noise() const { return error(k()); }
  // The norm of a column of J, or for l = k of the part of r in the range of J.
  FULLQR_FN R norm(Index l) const { return length(this->block(0, l, min(l + 1, k()), 1)); }
};

template <class Team>
FULLQR_FN Linearization<typename Team::Element> new_linearization(Team& team, Index k) {
  return {team.matrix(k + 2, k + 1)};
}

// Writes the rows of L that hold the triangular factor of the first k columns of A.
template <class Team, class R>
FULLQR_FN void take_triangle(Team& team, Linearization<R> L, Matrix<R> A) {
  const Index k = L.k();
  triangularize(team, A, k);
  team.each(k, k + 1, [=](Index i, Index l) { L(i, l) = i > l ? R{} : A(i, l); });
}

// Makes L the linearization of its curves and of those of `more`. S is 2 k x (k + 1) workspace.
template <class Team, class R>
FULLQR_OUTLINED void merge(Team& team, Linearization<R> L, Linearization<R> more, Matrix<R> S) {
  const Index k = L.k();
  team.each(k, k + 1, [=](Index i, Index l) {
    S(i, l) = L(i, l);
    S(k + i, l) = more(i, l);
  });
  take_triangle(team, L, S);
  serially(team, [=] {
    L.size() = length(L.size(), more.size());
    for (Index l = 0; l <= k; ++l) L.error(l) = length(L.error(l), more.error(l));
  });
}

template <class Team>
class Linearizer {
  using R = typename Team::Element;

 public:
  Projection<Team> projection;

  FULLQR_FN Linearizer(Team& team, const Columns<R>& model, Index k, Jacobian jacobian,
                       double rank_tolerance)
      : projection(team, model, k, rank_tolerance),
        team_(team),
        model_(model),
        n_(model.n),
        k_(k),
        jacobian_(jacobian),
        J_(team.matrix(projection.most_rows(), k + 1)),
        small_(team.matrix(n_, 4)) {}

  // Solves for the coefficients, and writes L.
  FULLQR_OUTLINED void operator()(Linearization<R> L, const Target<R>& target, View<R> alpha) {
    projection.solve(target, true);
    A_ = projection.factored();
    J_.rows = A_.rows;
    R *r = &J_(0, k_), *y = &A_(0, n_);
    team_.sweep(J_.rows, [=](auto at) { at.put(r, at(y)); });
    team_.each(n_, 1, [=](Index j, Index) { r[j] = R{}; });
    const R size = norm(team_, J_.column(k_));
    serially(team_, [&] {
      estimate_errors(L, alpha);
      L.size() = size;
    });
    form_jacobian();
    take_triangle(team_, L, J_);
  }

 private:
  FULLQR_FN const R* derivative(Index p) const { return &A_(0, n_ + 1 + p); }

  FULLQR_FN R dot(const R* x, const R* y) const {
    return team_.sum(J_.rows, [=](auto at) { return at(x) * at(y); });
  }

  // J_l += factor x.
  FULLQR_FN void add_to(Index l, R factor, const R* x) const {
    R* column = &J_(0, l);
    team_.sweep(J_.rows, [=](auto at) { at.put(column, at(column) + factor * at(x)); });
  }

  // Calls f(D_p, j, 1 if column j is live) for the derivatives of Phi by parameter l.
  template <class F>
  FULLQR_FN void each_derivative(Index l, F f) const {
    for (Index p = 0; p < model_.p; ++p) {
      const Index j = model_.incidence[p].column;
      if (model_.incidence[p].parameter == l && j < n_) f(derivative(p), j, projection.live()[j]);
    }
  }

  FULLQR_FN void estimate_errors(Linearization<R> L, View<R> alpha) const {
    const R eps = constant<R>(epsilon<R>), terms = projection.terms();
    const Matrix<R> c = projection.c, norms = projection.norms;
    R arguments{};
    for (Index l = 0; l < k_; ++l) L(k_, l) = L.error(l) = R{};
    for (Index p = 0; p < model_.p; ++p) {
      const Index j = model_.incidence[p].column, l = model_.incidence[p].parameter;
      const R size = norms[n_ + 1 + p], own = abs(c[j]);
      const R reach = j == n_ ? own : select(projection.live()[j] > R{}, terms / norms[j], own);
      L.error(l) += eps * reach * size;
      arguments += own * abs(alpha(l, 0)) * size;
    }
    L.noise() = eps * (terms + arguments);
  }

  // Kaufman's columns, and then what the exact Jacobians add to them.
  FULLQR_FN void form_jacobian() const {
    const Matrix<R> t = small_.column(0), J = J_;
    for (Index l = 0; l < k_; ++l) {
      team_.sweep(J.rows, [column = &J(0, l)](auto at) { at.put(column, decltype(at(column)){}); });
    }
    for (Index p = 0; p < model_.p; ++p) {
      const Incidence entry = model_.incidence[p];
      add_to(entry.parameter, -projection.c[entry.column], derivative(p));
    }
    if (jacobian_ == Jacobian::householder) prepare_rotation();
    for (Index l = 0; l < k_; ++l) {
      if (jacobian_ != Jacobian::kaufman) {
        fill(team_, t, 0);
        each_derivative(l, [&](const R* D, Index j, R live) {
          const R product = weighted(live, dot(D, &J(0, k_)));
          serially(team_, [=] { t[j] = product; });
        });
        serially(team_, [&] { projection.divide_transposed(t); });
      }
      if (jacobian_ == Jacobian::householder) add_rotation(l, t);
      const bool has_top = jacobian_ == Jacobian::golub_pereyra;
      team_.each(n_, 1, [=](Index j, Index) { J(j, l) = has_top ? -t[j] : R{}; });
    }
  }

  // z = Z^T r for Z = Y2 Y1^-1, and u = R^-1 z.
  FULLQR_OUTLINED void prepare_rotation() const {
    const Matrix<R> z = small_.column(1), u = small_.column(2);
    for (Index j = n_ - 1; j >= 0; --j) {
      R sum = dot(&A_(0, j), &J_(0, k_));
      for (Index i = j + 1; i < n_; ++i) sum -= A_(i, j) * z[i];
      serially(team_, [=] { u[j] = z[j] = sum; });
    }
    serially(team_, [&] { projection.divide(u); });
  }

  // J_l += Z (t + Omega z) - D_l u, where Omega is skew with the lower part of Q1^T D_l R^-1.
  FULLQR_OUTLINED void add_rotation(Index l, Matrix<R> t) const {
    const Matrix<R> z = small_.column(1), u = small_.column(2), row = small_.column(3);
    serially(team_, [&] {
      for (Index i = 1; i < n_; ++i) {
        for (Index j = 0; j < n_; ++j) row[j] = R{};
        each_derivative(l, [&](const R* D, Index j, R live) { row[j] = weighted(live, D[i]); });
        projection.divide_transposed(row);
        for (Index j = 0; j < i; ++j) {
          t[i] += row[j] * z[j];
          t[j] -= row[j] * z[i];
        }
      }
      for (Index j = 0; j < n_; ++j) {
        for (Index i = j + 1; i < n_; ++i) t[i] -= A_(i, j) * t[j];
      }
    });
    each_derivative(l, [&](const R* D, Index j, R live) { add_to(l, -live * u[j], D); });
    for (Index j = 0; j < n_; ++j) add_to(l, t[j], &A_(0, j));
  }

  Team& team_;
  const Columns<R>& model_;
  const Index n_, k_;
  const Jacobian jacobian_;
  Matrix<R> A_{}, J_;      // the projection's factors; [J | r]
  const Matrix<R> small_;  // four n-vectors
};

}  // namespace fullqr::FULLQR_TARGET
