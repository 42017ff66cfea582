// Chooses the geometry of a launch. The batch size decides only the number of blocks, so it has no
// effect on the result for a matrix. The constants follow from the hardware's documented limits;
// none has been tuned on a GPU.
#pragma once

#include <limits>
#include <stdexcept>

#include "cuda/thread.h"

namespace fullqr::cuda {

// A team grows until a thread has no more than this of the largest operand, and of the workspace.
// With that much shared memory each, an A100 holds about 900 threads on a multiprocessor.
constexpr Index entries_per_thread = 16, bytes_per_thread = 176;
// Four threads read a whole sector of 32 bytes in double precision.
constexpr int least_team = 4;
// Of a block whose teams are no larger than a warp.
constexpr int usual_threads = 128;
// Blocks for each multiprocessor: as many as it can hold, or few when each needs scratch memory.
constexpr Index resident_blocks = 32, scratch_blocks = 2;

template <Kernel kernel, class E>
struct Measure {
  struct Idle : Team<E> {
    using Team<E>::Team;
    static FULLQR_FN bool next() { return false; }
    template <class F>
    static FULLQR_FN void each(Index, Index, F) {}
  };

  // The elements of workspace that the kernel allocates.
  static Index elements(const Call& call) {
    Idle team(Group{}, Problems{}, nullptr, nullptr);
    run_on<kernel>(team, call);
    return team.elements_used();
  }
  static auto get() { return elements; }
};

template <class E>
Plan make_plan(const Call& call, const Limits& limits) {
  constexpr Index size = sizeof(E), sums = max_warps * size;
  const auto blocks = [&](Index problems_each, Index per_multiprocessor) {
    const Index wanted = (call.batch + problems_each - 1) / problems_each;
    return static_cast<int>(min(wanted, limits.multiprocessors * per_multiprocessor));
  };
  // An odd count starts the teams of a warp in different banks.
  const Index workspace = for_kernel<Measure, E>(call)(call) | 1;
  Index entries = 0;
  for (const Operand& a : call.operands) entries = max(entries, a.rows * a.cols);
  if (max(entries, workspace) > std::numeric_limits<int>::max() - max_threads) {
    throw std::length_error("the matrices are too large for one block of a GPU");
  }
  if (is_fit(static_cast<Kernel>(call.kernel))) entries = 0;  // the largest may be a model's code

  int team = least_team;
  while (team < max_threads &&
         (team * entries_per_thread < entries || team * bytes_per_thread < workspace * size)) {
    team *= 2;
  }
  const int threads = team <= warp_threads ? usual_threads : team;
  const Index bytes = sums + threads / team * workspace * size;
  if (bytes <= limits.shared_bytes) {
    return {team, blocks(threads / team, resident_blocks), threads, workspace, bytes, 0};
  }
  const int count = blocks(1, scratch_blocks);
  return {team, count, team, workspace, sums, count * workspace * size};
}

}  // namespace fullqr::cuda
