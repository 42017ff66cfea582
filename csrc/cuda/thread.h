// What one thread of a launch does, on a GPU or on the host.
#pragma once

#include "cuda/device.h"
#include "cuda/team.h"
#include "kernels/kernels.h"

namespace fullqr::cuda {

// Teams stride through the batch, so a grid of any size covers it. A team's memory starts with
// its partial sums, which stay in `shared` when the rest is in scratch memory.
template <class E, class Group>
FULLQR_FN Team<E, Group> join_team(const Launch& launch, Index block, int thread, E* shared) {
  const Plan& plan = launch.plan;
  if constexpr (std::is_same_v<Group, Single>) {
    const Index first = block * plan.threads + thread, step = Index{plan.blocks} * plan.threads;
    E* memory = shared + thread * plan.workspace;
    return {Single{}, {first, step, launch.call.batch}, memory, memory + 1};
  } else {
    E* scratch = static_cast<E*>(launch.scratch);
    E* workspace = plan.scratch_bytes ? scratch + block * plan.workspace : shared + plan.threads;
    return {{thread, plan.threads}, {block, plan.blocks, launch.call.batch}, shared, workspace};
  }
}

template <Kernel kernel, class E, class Group>
FULLQR_FN void run_thread(const Launch& launch, Index block, int thread, void* shared) {
  auto team = join_team<E, Group>(launch, block, thread, static_cast<E*>(shared));
#define FULLQR_RUN(name) \
  if constexpr (kernel == Kernel::name) name##_kernel(team, launch.call);
  FULLQR_KERNELS(FULLQR_RUN)
#undef FULLQR_RUN
}

// The entry point for a launch. Entry<kernel, E, Group>::address() gives one of them.
template <template <Kernel, class, class> class Entry, class E>
auto entry_point(const Launch& launch) {
#define FULLQR_ENTRIES(name) \
  {Entry<Kernel::name, E, Single>::address(), Entry<Kernel::name, E, Block>::address()},
  using Address = decltype(Entry<Kernel{}, E, Single>::address());
  static const Address entries[][2] = {FULLQR_KERNELS(FULLQR_ENTRIES)};
#undef FULLQR_ENTRIES
  return entries[launch.call.kernel][launch.plan.block_per_problem];
}

}  // namespace fullqr::cuda
