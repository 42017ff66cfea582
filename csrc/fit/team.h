// The team of the fitting kernels. It takes one fit at a time, with vectors along the data, so each
// fit follows its own control flow and its result does not depend on its neighbours.
#pragma once

#include "cpu/column_team.h"
#include "kernels/householder.h"

namespace fullqr::FULLQR_TARGET {

template <class T>
class FitTeam : public ColumnTeam<T> {
 public:
  using ColumnTeam<T>::ColumnTeam;

  // The current matrix of an input, and of an output.
  View<T> view(const Operand& a) const { return this->read(this->input(a)); }
  Matrix<T> result(const Operand& a) const { return this->target(this->input(a)); }

  template <class E>
  Matrix<E> array(Index m, Index n = 1) {
    return this->template allocate<E>(m, n);
  }
};

// Sets a whole workspace column to the vectors f(i), for every i at which one starts. The last
// vector runs into the padding, which may then hold anything.
template <class T, class F>
FULLQR_INLINE void assign(Matrix<T> column, F f) {
  for (Index i = 0; i < column.rows; i += width<T>) store(&column[i], f(i));
}

// y += a x, for whole workspace columns.
template <class T>
void add_multiple(Matrix<T> y, T a, Matrix<T> x) {
  assign(y, [=](Index i) { return load(&y[i]) + a * load(&x[i]); });
}

template <class T>
T dot(Matrix<T> x, Matrix<T> y) {
  Vector<T> sum{};
  ColumnPacks<T>::sweep(x.data, x.rows, [&](Index i, auto mask) FULLQR_LAMBDA {
    sum = select(mask, sum + load(&x[i]) * load(&y[i]), sum);
  });
  return sum_lanes(sum);
}

// A point without weight counts as zero, whatever it holds.
template <class V>
FULLQR_INLINE V weighted(V weight, V x) {
  return select(weight == V{}, V{}, weight * x);
}

// The norm of f(0), ..., f(n - 1), for a small n, safe from overflow and underflow.
template <class F>
FULLQR_INLINE double length(Index n, F f) {
  const auto sum_squares = [&](double scale) {
    double sum = 0;
    for (Index i = 0; i < n; ++i) sum += abs2(scale * f(i));
    return sum;
  };
  const double sum = sum_squares(1);
  if (sum > 0x1p-960 && sum < 0x1p1000) return sqrt(sum);
  const double scale = sum < 1 ? 0x1p600 : 0x1p-600;
  return sqrt(sum_squares(scale)) / scale;
}

}  // namespace fullqr::FULLQR_TARGET
