// The Team (kernels/kernels.h and fit/team.h) of a GPU. Every thread of the group runs the whole
// kernel, holds the same scalars, and does its share of each primitive.
#pragma once

#include "cuda/primitives.h"

namespace fullqr::cuda {

// The problems first, first + step, ... that come before `end`, apart from any that are `skipped`.
struct Problems {
  Index first, step, end;
  const bool* skipped;
};

template <class E>
class Team {
  struct Cursor {
    Index row;

    FULLQR_FN E operator()(const E* column, Index step = 1) const { return column[row * step]; }
    FULLQR_FN void put(E* column, E x) const { column[row] = x; }
  };

 public:
  using Element = E;
  using Real = RealOf<E>;
  static constexpr bool grows = false, has_panels = false;
  static constexpr Index pack = 1;

  // `parts` has an element for each warp. A team without `workspace` only counts what it needs.
  FULLQR_FN Team(Group group, Problems problems, E* parts, E* workspace)
      : group_(group),
        problem_(problems.first - problems.step),
        step_(problems.step),
        end_(problems.end),
        skipped_(problems.skipped),
        parts_(parts),
        workspace_(workspace) {}

  FULLQR_FN bool next() {
    do {
      problem_ += step_;
    } while (problem_ < end_ && skipped_ && skipped_[problem_]);
    return problem_ < end_;
  }

  // The matrix is in fast memory, where gathering reflectors would save no traffic.
  FULLQR_FN Index panel(Index, Index n) const { return n; }

  FULLQR_FN Matrix<E> matrix(Index m, Index n) { return allocate<E>(m, n); }
  FULLQR_FN Matrix<Real> reals(Index m, Index n) { return allocate<Real>(m, n); }
  FULLQR_FN Matrix<PlaceOf<E>> places(Index m, Index n) { return allocate<PlaceOf<E>>(m, n); }
  FULLQR_FN Index elements_used() const { return used_; }

  FULLQR_FN void stage_inputs(int) {}
  FULLQR_FN Port<E> input(const Operand& a) const { return {a, {}}; }
  FULLQR_FN View<E> read(const Port<E>& port) const {
    return port ? port.in_place(problem_) : View<E>{};
  }

  FULLQR_FN Port<E> output(const Operand& a) {
    return a.row_stride == 1 ? input(a) : staged_output(a);
  }
  FULLQR_FN Port<E> staged_output(const Operand& a) { return {a, matrix(a.rows, a.cols)}; }
  FULLQR_FN Matrix<E> target(const Port<E>& port) const {
    const Operand& a = port.operand;
    if (port.buffer.data) return port.buffer;
    return {port.start(problem_), a.rows, a.cols, a.col_stride};
  }

  // Each output matrix is dense, by rows or by columns.
  FULLQR_FN void flush(const Port<E>& port) const {
    const Operand& a = port.operand;
    const Matrix<E> B = port.buffer;
    if (!B.data) return;
    E* out = port.start(problem_);
    if (a.row_stride == 1) return copy({out, a.rows, a.cols, a.col_stride}, B.view());
    copy({out, a.cols, a.rows, a.row_stride}, View<E>{B.data, B.cols, B.rows, B.stride, 1});
  }

  template <class T>
  FULLQR_FN void write(const Operand& a, Index j, Real value, bool) const {
    if (group_.rank == 0)
      static_cast<T*>(a.data)[problem_ * a.batch_stride + j] = static_cast<T>(value);
  }

  template <class F>
  FULLQR_FN void each(Index m, Index n, F f) const {
    cuda::each(group_, m, n, f);
  }

  template <bool Conj>
  FULLQR_FN void copy(Matrix<E> C, View<E, Conj> A, Part part = {}) const {
    cuda::copy(group_, C, A, part);
  }

  template <class A, class B>
  FULLQR_FN void multiply(Matrix<E> C, Update update, const A& a, const B& b,
                          Shape wanted = Shape::full) const {
    cuda::multiply(group_, C, update, a.view(), b.view(), wanted);
  }

  template <bool Conj>
  FULLQR_FN void solve(Matrix<E> X, View<E, Conj> U, View<E> inverse, Shape shape) const {
    cuda::solve(group_, X, U, inverse, shape);
  }

  FULLQR_FN Real sum_squares(Matrix<E> x, Real scale) const {
    return rough_squares(x.view(), scale);
  }
  FULLQR_FN Real rough_squares(View<E> A, Real scale) const {
    return cuda::sum_squares(group_, A, scale);
  }

  FULLQR_FN void reflect(Matrix<E> v, E tau, Matrix<E> C) const {
    cuda::reflect(group_, v, tau, C);
  }

  template <class F>
  FULLQR_FN void sweep(Index m, F f) const {
    each(m, 1, [=](Index i, Index) { f(Cursor{i}); });
  }

  template <class F>
  FULLQR_FN E sum(Index m, F f) const {
    return cuda::sum(group_, parts_, m, [=](Index i) { return f(Cursor{i}); });
  }

  static FULLQR_FN E inner(const E* row, const E* x, Index n) {
    E sum{};
    for (Index j = 0; j < n; ++j) sum += row[j] * x[j];
    return sum;
  }

 private:
  template <class T>
  FULLQR_FN Matrix<T> allocate(Index m, Index n) {
    constexpr Index per_element = sizeof(E) / sizeof(T);
    const Index stride = m ? m | 1 : 0;  // an odd one spreads a row over the banks of shared memory
    T* data = workspace_ ? reinterpret_cast<T*>(workspace_ + used_) : nullptr;
    used_ += (stride * n + per_element - 1) / per_element;
    return {data, m, n, stride};
  }

  Group group_;
  Index problem_, step_, end_, used_ = 0;
  const bool* skipped_;
  E *parts_, *workspace_;
};

// Copies a kernel's first inputs into the workspace. A product would read them many times, and
// across their columns, which global memory serves a sector for each thread.
template <class E>
class StagingTeam : public Team<E> {
 public:
  using Team<E>::Team;

  FULLQR_FN void stage_inputs(int count) { left_ = count; }
  FULLQR_FN Port<E> input(const Operand& a) {
    return {a, left_-- > 0 ? this->matrix(a.rows, a.cols) : Matrix<E>{}};
  }
  FULLQR_FN View<E> read(const Port<E>& port) const {
    const View<E> in_place = Team<E>::read(port);
    if (!port.buffer.data) return in_place;
    this->copy(port.buffer, in_place);
    return port.buffer.view();
  }

 private:
  int left_ = 0;
};

}  // namespace fullqr::cuda
