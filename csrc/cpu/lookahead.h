// Prefetching that is spread over the arithmetic. A burst would only wait for the memory as well.
#pragma once

#include <cstdint>

#include "cpu/runtime.h"
#include "cpu/vector.h"
#include "kernels/matrix.h"

namespace fullqr::FULLQR_TARGET {

constexpr Index cache_line = 64;

// Runs of bytes at equal distances.
struct Region {
  const char* start;
  Index run, runs, jump;

  // Empty unless the rows or the columns of A are contiguous.
  template <class E, bool Conj>
  static Region of(const View<E, Conj>& A) {
    const auto* start = reinterpret_cast<const char*>(A.data);
    constexpr Index size = sizeof(E);
    Region region{start, 0, 0, 0};
    if (A.col_stride == 1) region = {start, A.cols * size, A.rows, A.row_stride * size};
    if (A.row_stride == 1) region = {start, A.rows * size, A.cols, A.col_stride * size};
    return region.merged();
  }

  // As a single run, if no gap holds a whole line.
  Region merged() const {
    if (runs < 2 || jump < 0 || jump >= run + cache_line) return *this;
    return {start, (runs - 1) * jump + run, 1, 0};
  }

  Index lines() const { return runs * ((run + cache_line - 1) / cache_line + 1); }
};

// Walks through up to `Most` regions, a few lines at each step.
template <int Most>
class Lookahead {
 public:
  void clear() { count_ = lines_ = 0, at_ = end_ = 0, runs_ = 0, current_ = -1; }

  void add(const Region& region) {
    if (count_ == Most || region.runs <= 0 || region.run <= 0) return;
    regions_[count_++] = region;
    lines_ += region.lines();
  }

  Index lines() const { return lines_; }

  // Paces the walk to end within this many steps.
  void spread_over(Index steps) { rate_ = lines_ / max<Index>(steps, 1) + 1; }

  FULLQR_INLINE void step() {
    if (lines_) walk();
  }

 private:
  __attribute__((noinline)) void walk() {
    for (Index left = rate_; left > 0;) {
      if (at_ >= end_ && !next_run()) return;
      const std::uintptr_t stop = min<std::uintptr_t>(end_, at_ + left * cache_line);
      std::uintptr_t at = at_;
      for (; at < stop; at += cache_line, --left) {
        __builtin_prefetch(reinterpret_cast<const void*>(at), 0, 2);
      }
      at_ = at;
    }
  }

  bool next_run() {
    if (runs_ == 0) {
      if (++current_ == count_) return lines_ = 0, false;
      runs_ = regions_[current_].runs;
    }
    const Region& region = regions_[current_];
    const auto start =
        reinterpret_cast<std::uintptr_t>(region.start) + (region.runs - runs_--) * region.jump;
    at_ = start / cache_line * cache_line;
    end_ = start + region.run;
    return true;
  }

  Region regions_[Most];
  Index lines_ = 0, rate_ = 1, runs_ = 0;
  std::uintptr_t at_ = 0, end_ = 0;
  int count_ = 0, current_ = -1;
};

// Fetches the next problems of a batch while a team works. They are taken to need the operands, and
// as many steps, as the last ones did.
class NextProblems {
 public:
  // Notes that a problem reads or writes the operand.
  template <class S>
  void touch(const Operand& a) {
    const View<S> A{static_cast<const S*>(a.data), a.rows, a.cols, a.row_stride, a.col_stride};
    if (!learning_ || !a.data || a.batch_stride == 0 || count_ == Call::max_operands) return;
    const Touched touched{Region::of(A), a.batch_stride * Index{sizeof(S)}};
    for (int i = 0; i < count_; ++i) {
      if (touched_[i].region.start == touched.region.start) return;
    }
    touched_[count_++] = touched;
  }

  // Starts on `count` problems from `first`, of the `share` that this core will see.
  void start(Index first, Index count, Index share) {
    learning_ = started_++ == 0;
    ahead_.clear();
    if (count <= 0 || count_ == 0) return;
    for (int i = 0; i < count_; ++i) {
      const auto [one, stride] = touched_[i];
      const char* start = one.start + first * stride;
      const Index span = (one.runs - 1) * one.jump + one.run;
      ahead_.add(count == 1 ? Region{start, one.run, one.runs, one.jump}
                            : Region{start, span, count, stride}.merged());
    }
    // Large problems would push out the current one.
    const Index bytes = ahead_.lines() * cache_line, cache = cpu::cache_bytes(2);
    if (bytes < cpu::least_fetched_bytes || bytes > cache / 2 ||
        bytes * share < cpu::least_fetched_caches * cache * count) {
      ahead_.clear();
      count_ = 0;
    }
    ahead_.spread_over(steps_);
    steps_ = 0;
  }

  FULLQR_INLINE void step() {
    ++steps_;
    ahead_.step();
  }

 private:
  struct Touched {
    Region region;
    Index stride;
  } touched_[Call::max_operands];
  Lookahead<Call::max_operands> ahead_;
  Index steps_ = 0, started_ = 0;
  int count_ = 0;
  bool learning_ = false;
};

}  // namespace fullqr::FULLQR_TARGET
