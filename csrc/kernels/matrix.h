// Matrices that do not own their elements.
#pragma once

#include "kernels/number.h"
#include "kernels/tuning.h"

namespace fullqr::FULLQR_TARGET {

// Where a matrix may be nonzero. The zeros are stored: a shape only lets a product skip work.
enum class Shape { full, lower, upper };

// The entries (i, j) that a copy takes: those with least <= i - j <= most. The others become zero,
// unless they are `kept`.
struct Part {
  static constexpr int any = 1 << 30;
  int least = -any, most = any;
  bool kept = false;

  static FULLQR_FN Part upper() { return {-any, 0}; }
  static FULLQR_FN Part lower() { return {0, any}; }
  static FULLQR_FN Part strict_upper() { return {-any, -1}; }
  static FULLQR_FN Part strict_lower() { return {1, any}; }
  FULLQR_FN Part only() const { return {least, most, true}; }
  FULLQR_FN bool is_all() const { return least == -any && most == any; }
  // The rows [begin, end) of column j, among m.
  FULLQR_FN Index begin(Index j, Index m) const { return least == -any ? 0 : min(j + least, m); }
  FULLQR_FN Index end(Index j, Index m) const { return most == any ? m : min(j + most + 1, m); }
};

// How a product P enters its destination C: as P, -P, C + P or C - P.
enum class Update { assign, negate, add, subtract };

FULLQR_FN bool accumulates(Update u) { return u == Update::add || u == Update::subtract; }
FULLQR_FN bool is_negative(Update u) { return u == Update::negate || u == Update::subtract; }

// Read-only, with any strides, conjugated if Conj.
template <class E, bool Conj = false>
struct View {
  const E* data;
  Index rows, cols, row_stride, col_stride;
  Shape shape = Shape::full;

  FULLQR_FN const E* at(Index i, Index j) const { return data + i * row_stride + j * col_stride; }
  FULLQR_FN E operator()(Index i, Index j) const { return Conj ? conj(*at(i, j)) : *at(i, j); }
  FULLQR_FN View view() const { return *this; }
  FULLQR_FN View block(Index i, Index j, Index r, Index c) const {
    return {at(i, j), r, c, row_stride, col_stride};
  }
  FULLQR_FN View with(Shape s) const { return {data, rows, cols, row_stride, col_stride, s}; }
  FULLQR_FN View lower() const { return with(Shape::lower); }
  FULLQR_FN View upper() const { return with(Shape::upper); }
  FULLQR_FN View<E, is_complex<E> && !Conj> adjoint() const {
    const Shape mirror = shape == Shape::lower ? Shape::upper : Shape::lower;
    return {data, cols, rows, col_stride, row_stride, shape == Shape::full ? shape : mirror};
  }
  FULLQR_FN View transposed() const { return {data, cols, rows, col_stride, row_stride}; }
  // Rows and columns from last to first.
  FULLQR_FN View reversed() const {
    return {data ? at(rows - 1, cols - 1) : data, rows, cols, -row_stride, -col_stride};
  }
};

// Writable and column-major.
template <class E>
struct Matrix {
  E* data;
  Index rows, cols, stride;

  FULLQR_FN E& operator()(Index i, Index j) const { return data[i + j * stride]; }
  FULLQR_FN E& operator[](Index i) const { return data[i]; }
  FULLQR_FN Matrix block(Index i, Index j, Index r, Index c) const {
    return {data + i + j * stride, r, c, stride};
  }
  FULLQR_FN Matrix columns(Index j, Index c) const { return block(0, j, rows, c); }
  FULLQR_FN Matrix column(Index j, Index from = 0) const { return block(from, j, rows - from, 1); }
  FULLQR_FN Matrix reversed_columns() const {
    return {data + (cols - 1) * stride, rows, cols, -stride};
  }
  FULLQR_FN View<E> view() const { return {data, rows, cols, 1, stride}; }
  FULLQR_FN View<E> lower() const { return view().lower(); }
  FULLQR_FN View<E> upper() const { return view().upper(); }
  FULLQR_FN auto adjoint() const { return view().adjoint(); }
};

// The terms [begin, end) of a product that can be nonzero in rows [i0, i1) and columns [j0, j1).
struct Terms {
  Index begin, end;

  template <class A, class B>
  FULLQR_FN Terms(const A& a, const B& b, Index i0, Index i1, Index j0, Index j1)
      : begin(max(a.shape == Shape::upper ? i0 : 0, b.shape == Shape::lower ? j0 : 0)),
        end(min(a.shape == Shape::lower ? min(i1, a.cols) : a.cols,
                b.shape == Shape::upper ? j1 : a.cols)) {}
};

// The top left block of an operand.
FULLQR_FN Operand leading(Operand operand, Index rows, Index cols) {
  operand.rows = min(operand.rows, rows);
  operand.cols = min(operand.cols, cols);
  return operand;
}

// An operand, with room for its current matrix if the team does not work on it in place.
template <class E>
struct Port {
  Operand operand;
  Matrix<E> buffer;

  FULLQR_FN explicit operator bool() const { return operand.data != nullptr; }
  FULLQR_FN E* start(Index problem) const {
    return static_cast<E*>(operand.data) + problem * operand.batch_stride;
  }
  FULLQR_FN View<E> in_place(Index problem) const {
    return {start(problem), operand.rows, operand.cols, operand.row_stride, operand.col_stride};
  }
};

}  // namespace fullqr::FULLQR_TARGET
