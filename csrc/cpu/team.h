// What the two CPU teams have in common. kernels/kernels.h describes a Team.
#pragma once

#include "cpu/lookahead.h"
#include "cpu/runtime.h"
#include "cpu/tiles.h"

namespace fullqr::FULLQR_TARGET {

template <class Packs>
class CpuTeam {
 public:
  using Element = typename Packs::Element;
  using Real = RealOf<Element>;
  static constexpr bool grows = true, has_panels = false;

  Matrix<Element> matrix(Index m, Index n) { return allocate<Element>(m, n); }
  Matrix<Real> reals(Index m, Index n) { return allocate<Real>(m, n); }
  Matrix<PlaceOf<Element>> places(Index m, Index n) { return allocate<PlaceOf<Element>>(m, n); }

  Real sum_squares(Matrix<Element> x, Real scale) const {
    return FULLQR_TARGET::sum_squares<Packs>(x, scale);
  }

 protected:
  explicit CpuTeam(cpu::Queue& queue) : queue_(queue) {}

  // Moves past `step` problems.
  bool advance(Index step) {
    pace_.spend(problem_work_);
    problem_ += step;
    if (problem_ >= end_ && !queue_.take(problem_, end_)) return false;
    ahead_.start(problem_ + step, min(step, end_ - problem_ - step), queue_.share());
    return true;
  }

  // Columns are padded with zeros to whole packs. Their stride avoids large powers of two.
  template <class E>
  __attribute__((noinline)) Matrix<E> allocate(Index m, Index n) {
    constexpr Index size = sizeof(E), pack = Packs::rows;
    Index stride = (m + pack - 1) / pack * pack;
    if (stride > 0 && stride * size % cpu::aliasing_bytes == 0) stride += max(pack, 64 / size);
    problem_work_ += stride * n;
    const Matrix<E> A{static_cast<E*>(workspace_.allocate(stride * n * size)), m, n, stride};
    for (Index j = 0; j < n; ++j) {
      for (Index i = m; i < stride; ++i) A(i, j) = E{};
    }
    return A;
  }

  cpu::Workspace workspace_;
  mutable NextProblems ahead_;
  mutable cpu::Pace pace_;
  Index problem_ = 0, end_ = 0;

 private:
  cpu::Queue& queue_;
  // The entries of the workspace stand for the work that a team does not count step by step.
  Index problem_work_ = 16;
};

}  // namespace fullqr::FULLQR_TARGET
