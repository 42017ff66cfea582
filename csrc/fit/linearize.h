// Variable projection for one curve: the residual and its Jacobian, reduced to a triangle.
// torch_fullqr/_fit/linear/linearize.py is the same in torch, and derives the formulas.
#pragma once

#include "fit/team.h"
#include "kernels/pivoting.h"

namespace fullqr::FULLQR_TARGET {

// In the order of JACOBIANS in torch_fullqr/_fit/linear/linearize.py.
enum class Jacobian { golub_pereyra, kaufman, householder };

// What a column of D differentiates, and by what. Column n stands for the offset.
struct Incidence {
  Index column, parameter;
};

template <class T>
class Linearizer {
 public:
  // The weighted [Phi | D | y - offset]. The caller fills it, and a call destroys it.
  const Matrix<T> A;
  // The coefficients found by the last call, zero for dependent columns, and then the offset's 1.
  const Matrix<T> c;

  Linearizer(FitTeam<T>& team, Index m, Index n, Index k, Matrix<Incidence> incidence,
             Jacobian jacobian, double rank_tolerance)
      : A(team.matrix(m, n + incidence.rows + 1)),
        c(team.matrix(n + 1, 1)),
        team_(team),
        n_(n),
        k_(k),
        incidence_(incidence),
        jacobian_(jacobian),
        rule_{true, rank_tolerance, 0, 0, false},
        factor_(team, n),
        J_(team.matrix(m, k + 1)),
        small_(team.matrix(n, 4)),
        sizes_(team.matrix(incidence.rows + 1, 1)),
        place_(team.template array<Index>(n + 1)) {}

  // Writes the (k + 2) x (k + 1) linearization L: the triangular factor of [J | r], and under it
  // the rounding error of each column.
  void operator()(Matrix<T> L, View<T> alpha) {
    for (Index p = 0; p < sizes_.rows; ++p) sizes_[p] = norm(team_, A.column(n_ + p));
    rank_ = static_cast<Index>(factor_(A, rule_));
    for (Index j = 0; j < n_; ++j) place_[static_cast<Index>(factor_.origin(j))] = j;
    place_[n_] = n_;
    const Matrix<T> y = A.column(A.cols - 1), x = small_.column(0), r = J_.column(k_);
    for (Index j = 0; j < rank_; ++j) x[j] = std::exchange(y[j], T{});
    assign(r, [=](Index i) { return load(&y[i]); });
    solve_r(x);
    for (Index j = 0; j < n_; ++j) c[j] = place_[j] < rank_ ? x[place_[j]] : 0;
    c[n_] = 1;
    estimate_errors(L, alpha);
    form_jacobian();
    triangularize(L);
  }

 private:
  // x = R^-1 x and x = R^-T x, for the live columns.
  void solve_r(Matrix<T> x) const {
    for (Index j = rank_ - 1; j >= 0; --j) {
      const T known = x[j] /= A(j, j);
      for (Index i = 0; i < j; ++i) x[i] -= A(i, j) * known;
    }
  }
  void solve_rt(Matrix<T> x) const {
    for (Index j = 0; j < rank_; ++j) {
      T sum = x[j];
      for (Index i = 0; i < j; ++i) sum -= A(i, j) * x[i];
      x[j] = sum / A(j, j);
    }
  }

  // Calls f(D_p, j) for the derivatives by parameter l of the live columns j, in pivoted order.
  template <class F>
  FULLQR_INLINE void each_derivative(Index l, F f) const {
    for (Index p = 0; p < incidence_.rows; ++p) {
      if (incidence_[p].parameter != l) continue;
      const Index j = place_[incidence_[p].column];
      if (j < rank_) f(A.column(n_ + p), j);
    }
  }

  void estimate_errors(Matrix<T> L, View<T> alpha) const {
    constexpr T eps = static_cast<T>(epsilon<T>);
    T terms = sizes_[incidence_.rows], arguments = 0;
    for (Index j = 0; j < n_; ++j) terms += abs(c[j]) * factor_.original_norm(place_[j]);
    for (Index l = 0; l < k_; ++l) L(k_ + 1, l) = 0;
    for (Index p = 0; p < incidence_.rows; ++p) {
      const auto [column, l] = incidence_[p];
      const Index j = place_[column];
      const T reach = j == n_ ? 1 : j < rank_ ? terms / factor_.original_norm(j) : 0;
      L(k_ + 1, l) += eps * reach * sizes_[p];
      arguments += abs(c[column] * alpha(l, 0)) * sizes_[p];
    }
    L(k_ + 1, k_) = eps * (terms + arguments);
  }

  // Kaufman's columns, and then what the exact Jacobians add to them.
  void form_jacobian() const {
    const Matrix<T> r = J_.column(k_), t = small_.column(0);
    fill(team_, J_.columns(0, k_), 0);
    for (Index p = 0; p < incidence_.rows; ++p) {
      add_multiple(J_.column(incidence_[p].parameter), -c[incidence_[p].column], A.column(n_ + p));
    }
    if (jacobian_ == Jacobian::householder) prepare_rotation();
    for (Index l = 0; l < k_; ++l) {
      for (Index j = 0; j < rank_; ++j) t[j] = 0;
      if (jacobian_ != Jacobian::kaufman) {
        each_derivative(l, [&](Matrix<T> D, Index j) { t[j] = dot(D, r); });
        solve_rt(t);
      }
      if (jacobian_ == Jacobian::householder) add_rotation(l, t);
      for (Index j = 0; j < rank_; ++j) J_(j, l) = jacobian_ == Jacobian::golub_pereyra ? -t[j] : 0;
    }
  }

  // z = Z^T r for Z = Y2 Y1^-1, and u = R^-1 z.
  void prepare_rotation() const {
    const Matrix<T> z = small_.column(1), u = small_.column(2);
    for (Index j = rank_ - 1; j >= 0; --j) {
      T sum = dot(A.column(j), J_.column(k_));
      for (Index i = j + 1; i < rank_; ++i) sum -= A(i, j) * z[i];
      u[j] = z[j] = sum;
    }
    solve_r(u);
  }

  // J_l += Z (t + Omega z) - D_l u, where Omega is skew with the lower part of Q1^T D_l R^-1.
  void add_rotation(Index l, Matrix<T> t) const {
    const Matrix<T> z = small_.column(1), u = small_.column(2), row = small_.column(3);
    for (Index i = 1; i < rank_; ++i) {
      for (Index j = 0; j < rank_; ++j) row[j] = 0;
      each_derivative(l, [&](Matrix<T> D, Index j) { row[j] = D[i]; });
      solve_rt(row);
      for (Index j = 0; j < i; ++j) {
        t[i] += row[j] * z[j];
        t[j] -= row[j] * z[i];
      }
    }
    each_derivative(l, [&](Matrix<T> D, Index j) { add_multiple(J_.column(l), -u[j], D); });
    for (Index j = 0; j < rank_; ++j) {
      for (Index i = j + 1; i < rank_; ++i) t[i] -= A(i, j) * t[j];
      add_multiple(J_.column(l), t[j], A.column(j));
    }
  }

  void triangularize(Matrix<T> L) const {
    const Index m = J_.rows;
    for (Index l = 0; l <= k_; ++l) {
      for (Index i = 0; i <= k_; ++i) L(i, l) = i < min(l, m) ? J_(i, l) : 0;
      if (l >= m) continue;
      const Matrix<T> v = J_.column(l, l);
      if (l == k_) {
        L(l, l) = norm(team_, v);
      } else {
        const Reflector<T> h = make_reflector(team_, v);
        team_.reflect(v, h.tau, J_.block(l, l + 1, m - l, k_ - l));
        L(l, l) = h.beta;
      }
    }
  }

  FitTeam<T>& team_;
  const Index n_, k_;
  const Matrix<Incidence> incidence_;
  const Jacobian jacobian_;
  const PivotRule rule_;
  PivotedFactorization<FitTeam<T>> factor_;
  const Matrix<T> J_, small_, sizes_;  // [J | r]; four n-vectors; the norms of [D | y]
  const Matrix<Index> place_;          // where pivoting has put each column
  Index rank_ = 0;
};

}  // namespace fullqr::FULLQR_TARGET
