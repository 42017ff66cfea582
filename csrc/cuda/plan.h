// Chooses the geometry of a launch. The batch size decides only the number of blocks, so it has no
// effect on the result for a matrix. kernels/tuning.h has the constants.
#pragma once

#include <limits>
#include <stdexcept>

#include "cuda/thread.h"

namespace fullqr::cuda {

template <Kernel kernel, class E>
struct Measure {
  struct Idle : TeamFor<kernel, E> {
    using Base = TeamFor<kernel, E>;
    using Base::Base;
    static FULLQR_FN bool next() { return false; }
    template <class F>
    static FULLQR_FN void each(Index, Index, F) {}
  };

  // The elements of workspace that the kernel allocates.
  static Index elements(const Call& call, bool staged) {
    Idle team(Group{}, Problems{}, nullptr, nullptr);
    team.stage_inputs(staged ? reread_inputs<kernel> : 0);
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
  const auto kernel = static_cast<Kernel>(call.kernel);
  // An odd count starts the teams of a warp in different banks.
  const auto measure = [&](bool staged) { return for_kernel<Measure, E>(call)(call, staged) | 1; };
  const Index workspace = measure(true);
  Index entries = 0;
  for (const Operand& a : call.operands) entries = max(entries, a.rows * a.cols);
  if (max(entries, workspace) > std::numeric_limits<int>::max() - max_threads) {
    throw std::length_error("the matrices are too large for one block of a GPU");
  }
  if (is_fit(kernel)) entries = 0;  // the largest may be a model's code

  const Index bytes_per_thread = multiprocessor_bytes / (blocks_to_hold(kernel) * max_threads);
  int team = least_team;
  while (team < max_threads &&
         (team * entries_per_thread < entries || team * bytes_per_thread < workspace * size)) {
    team *= 2;
  }
  const int threads = team <= warp_threads ? usual_threads : team;
  const Index teams = threads / team;
  for (const bool staged : {true, false}) {
    const Index elements = staged ? workspace : measure(false);
    const Index bytes = sums + teams * elements * size;
    if (bytes <= limits.shared_bytes) {
      return {team, blocks(teams, resident_blocks), threads, elements, bytes, 0, staged};
    }
  }
  const Index elements = measure(false);
  const int count = blocks(1, scratch_blocks);
  return {team, count, team, elements, sums, count * elements * size, false};
}

}  // namespace fullqr::cuda
