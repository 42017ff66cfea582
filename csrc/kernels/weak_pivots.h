// What the backward pass of QR does about small pivots. torch_fullqr/_rules/weak_pivots.py is the
// reference. Unless a matrix has a weak pivot, all of this is one pass over R.
#pragma once

#include "kernels/householder.h"

namespace fullqr::FULLQR_TARGET {

// Whether some pivot of R is small beside the largest entry on or above its diagonal.
template <class Team, class E>
FULLQR_FN MaskOf<E> has_weak_pivot(Team& team, View<E> R) {
  using Real = RealOf<E>;
  const Real ratio = constant<Real>(sqrt(epsilon<E>));
  Real least = abs(real(R(0, 0)));
  for (Index j = 1; j < R.rows; ++j) least = min(least, abs(real(R(j, j))));
  // The norm is a quick bound on the largest entry, if its square is in range.
  const Real squares =
      team.rough_squares(R, constant<Real>(2)) + constant<Real>(tiny<E> / epsilon<E>);
  if (!any(!(least * least > constant<Real>(epsilon<E>) * squares))) return MaskOf<E>{};
  Real largest{};
  for (Index j = 0; j < R.cols; ++j) {
    for (Index i = 0; i < min(j + 1, R.rows); ++i) largest = max(largest, magnitude(R(i, j)));
  }
  return (least < constant<Real>(tiny<E>)) | (least <= ratio * largest);
}

template <class Team>
FULLQR_FN void weak_pivots_kernel(Team& team, const WeakPivotsCall& call) {
  using Real = RealOf<typename Team::Element>;
  const Operand& R = call.R;
  auto R_in = team.input(leading(R, R.cols, R.cols));
  while (team.next()) {
    const Real flag = select(has_weak_pivot(team, team.read(R_in)), constant<Real>(1), Real{});
    team.template write<bool>(call.weak, 0, flag, !MaskOf<Real>{});
  }
}

template <class Team>
class WeakPivots {
  using E = typename Team::Element;
  using Real = RealOf<E>;
  // What is kept about each column of R, and about each pivot.
  enum ColumnField { of_R, of_G_R, column_fields };
  enum PivotField { dependent, terms, of_G_Q, pivot_fields };

 public:
  FULLQR_FN WeakPivots(Team& team, Index m, Index n, double tolerance)
      : team_(team),
        tolerance_(constant<Real>(tolerance * max(1.0, sqrt(sqrt(max(m, n) / 16.0))))),
        inverse_(team.matrix(min(m, n), 1)),
        columns_(team.reals(n, column_fields)),
        pivots_(team.reals(min(m, n), pivot_fields)) {}

  // Whether some pivot is small beside the largest entry of R.
  FULLQR_FN auto present() const { return present_ != Real{}; }

  // The reciprocals of the pivots. A zero leaves a dropped one out of a solve.
  FULLQR_FN View<E> inverse() const { return inverse_.view(); }

  // Whether some pivot is dropped, or is about rounding error beside the rows from its own on.
  FULLQR_FN MaskOf<E> has_doubtful(View<E> R) const {
    MaskOf<E> found{};
    Real later{};
    for (Index j = R.rows - 1; j >= 0; --j) {
      for (Index l = j; l < R.cols; ++l) later = max(later, magnitude(R(j, l)));
      const auto faint = abs(real(R(j, j))) <= constant<Real>(8) * tolerance_ * later;
      found = found | faint | (real(inverse_[j]) == Real{});
    }
    return found;
  }

  // Returns whether any problem has a weak pivot. `W` is k x k workspace.
  FULLQR_FN bool examine(View<E> R, Matrix<E> W) {
    invert_diagonal(team_, inverse_, R);
    const auto weak = has_weak_pivot(team_, R);
    present_ = select(weak, constant<Real>(1), Real{});
    if (any(weak)) drop(R, W);
    return any(weak);
  }

  // An entry of G_R below the diagonal, as far as it is to be used.
  FULLQR_FN static E usable(decltype(Real{} != Real{}) present, E x) {
    return select(present & (abs2(x * Real{}) == Real{}), x, E{});
  }

  // Sizes up the terms that will make each column of the numerator of N R1^-H. G_R2 has the rows of
  // G_R from k on, if there are any.
  FULLQR_OUTLINED void measure(Matrix<E> G_Q1, View<E> R, Matrix<E> G_R, Matrix<E> G_R2) {
    const Matrix<Real> columns = columns_, pivots = pivots_;
    team_.each(R.cols, 1, [=](Index l, Index) {
      Real largest{};
      for (Index i = 0; i < G_R2.rows; ++i) largest = max(largest, magnitude(G_R2(i, l)));
      columns(l, of_R) = Real{};
      columns(l, of_G_R) = largest;
    });
    Real later{}, below_diagonal{};
    for (Index j = R.rows - 1; j >= 0; --j) {
      below_diagonal = max(below_diagonal, columns(j, of_G_R));
      team_.each(R.cols, 1, [=](Index l, Index) {
        columns(l, of_R) = max(columns(l, of_R), magnitude(R(j, l)));
        columns(l, of_G_R) = max(columns(l, of_G_R), magnitude(G_R(j, l)));
      });
      Real products{};
      for (Index l = j; l < R.cols; ++l) {
        products += columns(l, of_G_R) * magnitude(R(j, l));
        products += magnitude(G_R(j, l)) * columns(l, of_R);
      }
      later = max(later, norm(team_, G_Q1.column(j)));
      team_.each(1, 1, [=](Index, Index) {
        pivots(j, terms) = products;
        pivots(j, of_G_Q) = later;
      });
    }
    team_.each(R.rows, 1, [=](Index j, Index) {
      const auto anywhere = (pivots(j, dependent) != Real{}) & (below_diagonal > Real{});
      pivots(j, terms) += select(anywhere, later, pivots(j, of_G_Q));
    });
  }

  // Sets N(i, j) = instead(i, j) in the columns where the numerator `sum` cancelled to rounding
  // error.
  template <class F>
  FULLQR_FN void remove_noise(Matrix<E> N, Matrix<E> sum, F instead) const {
    for (Index j = 0; j < N.cols; ++j) {
      const Real bound = tolerance_ * pivots_(j, terms);
      const auto noise =
          present() & (bound * Real{} == Real{}) & (norm(team_, sum.column(j)) <= bound);
      if (!any(noise)) continue;
      team_.each(N.rows, 1,
                 [=](Index i, Index) { N(i, j) = select(noise, instead(i, j), N(i, j)); });
    }
  }

  FULLQR_FN void remove_noise(Matrix<E> N) const {
    remove_noise(N, N, [](Index, Index) { return E{}; });
  }

 private:
  FULLQR_FN static Real root_epsilon() { return constant<Real>(sqrt(epsilon<E>)); }

  FULLQR_OUTLINED void drop(View<E> R, Matrix<E> W) {
    const Matrix<E> inverse = inverse_;
    const Matrix<Real> columns = columns_, pivots = pivots_;
    const Real tolerance = tolerance_, least = constant<Real>(tiny<E>), one = constant<Real>(1);
    const Index k = R.rows;
    team_.each(1, k, [=](Index, Index j) {
      Real largest{};
      for (Index i = 0; i <= j; ++i) largest = max(largest, magnitude(R(i, j)));
      columns(j, of_R) = largest;
    });
    const auto noise = [=](Index j) {
      const Real pivot = abs(real(R(j, j)));
      return (pivot < least) | (pivot <= tolerance * columns(j, of_R));
    };
    fill(team_, W, 0);
    team_.each(k, 1, [=](Index j, Index) {
      inverse[j] = select(noise(j), E{}, inverse[j]);
      W(j, j) = from_real<E>(columns(j, of_R));
    });
    team_.solve(W, R, inverse.view(), Shape::upper);
    for (Index j = 0; j < k; ++j) {
      const Real spread = select(noise(j), one, team_.sum_squares(W.column(j), tolerance));
      const Real flag = select(spread < one, Real{}, present_);
      team_.each(1, 1, [=](Index, Index) { pivots(j, dependent) = flag; });
    }
    team_.each(k, 1, [=](Index j, Index) {
      Real row{};
      for (Index l = j; l < R.cols; ++l) row = max(row, magnitude(R(j, l)));
      const Real pivot = abs(real(R(j, j)));
      const auto harmful =
          (pivot <= root_epsilon() * row) | (pivot < constant<Real>(tiny<E> / epsilon<E>));
      const auto dropped = (pivot < least) | ((pivots(j, dependent) != Real{}) & harmful);
      inverse[j] = from_real<E>(select(dropped, Real{}, reciprocal(real(R(j, j)))));
    });
  }

  Team& team_;
  Real tolerance_, present_{};  // present_ is 0 or 1
  Matrix<E> inverse_;
  Matrix<Real> columns_, pivots_;
};

}  // namespace fullqr::FULLQR_TARGET
