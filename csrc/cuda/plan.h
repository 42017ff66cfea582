// Chooses the geometry of a launch. The batch size decides only the number of blocks, so it has no
// effect on the result for a matrix. The constants follow from the hardware's documented limits;
// none has been tuned on a GPU.
#pragma once

#include <limits>
#include <stdexcept>

#include "cuda/device.h"
#include "cuda/team.h"
#include "kernels/kernels.h"

namespace fullqr::cuda {

// A thread takes a problem alone if no operand has more entries than 6 x 6, which would leave
// a warp's threads mostly idle. Blocks then have two warps, or one if the workspace is large.
constexpr Index max_single_entries = 36;
// Entries of the largest operand for each thread of a block: enough work to repay the barriers.
constexpr Index entries_per_thread = 8;
// Blocks for each multiprocessor: as many as it can hold, or few when each needs scratch memory.
constexpr Index resident_blocks = 32, scratch_blocks = 2;

// The elements of workspace that a kernel allocates.
template <class E, class Group>
Index measure(const Call& call) {
  struct Idle : Team<E, Group> {
    using Team<E, Group>::Team;
    static FULLQR_FN bool next() { return false; }
  } team(Group{}, Problems{}, nullptr, nullptr);
  run_kernel(team, call);
  return team.elements_used();
}

template <class E>
Plan make_plan(const Call& call, const Limits& limits) {
  constexpr Index size = sizeof(E);
  const auto blocks = [&](Index problems_each, Index per_multiprocessor) {
    const Index wanted = (call.batch + problems_each - 1) / problems_each;
    return static_cast<int>(min(wanted, limits.multiprocessors * per_multiprocessor));
  };
  Index entries = 0;
  for (const Operand& a : call.operands) entries = max(entries, a.rows * a.cols);

  if (entries <= max_single_entries) {
    // One more for the thread's partial sum. An odd count puts a warp's threads in different banks.
    const Index workspace = (measure<E, Single>(call) + 1) | 1;
    for (const int threads : {2 * warp_threads, warp_threads}) {
      const Index bytes = threads * workspace * size;
      if (bytes > default_shared_bytes) continue;
      return {false, blocks(threads, resident_blocks), threads, workspace, bytes, 0};
    }
  }

  const Index workspace = measure<E, Block>(call);
  if (max(entries, workspace) > std::numeric_limits<int>::max()) {
    throw std::length_error("the matrices are too large for one block of a GPU");
  }
  int threads = warp_threads;
  while (threads < max_threads && threads * entries_per_thread < entries) threads *= 2;
  const Index bytes = (threads + workspace) * size;
  if (bytes <= limits.shared_bytes) {
    return {true, blocks(1, resident_blocks), threads, workspace, bytes, 0};
  }
  const int count = blocks(1, scratch_blocks);
  return {true, count, threads, workspace, threads * size, count * workspace * size};
}

}  // namespace fullqr::cuda
