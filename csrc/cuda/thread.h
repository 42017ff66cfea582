// What one thread of a launch does, on a GPU or on the host.
#pragma once

#include <stdexcept>
#include <type_traits>

#include "cuda/team.h"
#include "fit/kernels.h"
#include "kernels/kernels.h"
#include "kernels/solvers.h"

namespace fullqr::cuda {

// How many of a kernel's first inputs are factors in its products: Q and R for `qr_pullback`.
template <Kernel kernel>
constexpr int reread_inputs = kernel == Kernel::qr_pullback ? 2 : 0;

template <Kernel kernel, class E>
using TeamFor = std::conditional_t<(reread_inputs<kernel> > 0), StagingTeam<E>, Team<E>>;

template <Kernel kernel, class Team>
FULLQR_FN void run_on(Team& team, const Call& call) {
#define FULLQR_RUN(name) \
  if constexpr (kernel == Kernel::name) name##_kernel(team, call);
  FULLQR_GPU_KERNELS(FULLQR_RUN)
#undef FULLQR_RUN
}

// Teams stride through the batch, so a grid of any size covers it. Shared memory starts with the
// partial sums of the warps, which stay there when the rest is in scratch memory.
template <Kernel kernel, class E>
FULLQR_FN void run_thread(const Launch& launch, Index block, int thread, void* shared) {
  const Plan& plan = launch.plan;
  const Index teams = plan.threads / plan.team, own = thread / plan.team;
  E *parts = static_cast<E*>(shared), *scratch = static_cast<E*>(launch.scratch);
  TeamFor<kernel, E> team(
      Group::of(thread, plan.team),
      {block * teams + own, plan.blocks * teams, launch.call.batch, launch.skipped}, parts,
      plan.scratch_bytes ? scratch + block * plan.workspace
                         : parts + max_warps + own * plan.workspace);
  team.stage_inputs(plan.staged ? reread_inputs<kernel> : 0);
  run_on<kernel>(team, launch.call);
}

// Entry<kernel, E>::get() for the kernel of a call.
template <template <Kernel, class> class Entry, class E>
auto for_kernel(const Call& call) {
#define FULLQR_ENTRY(name)                                                                      \
  if constexpr (!(is_complex<E> && is_fit(Kernel::name))) {                                     \
    if (static_cast<Kernel>(call.kernel) == Kernel::name) return Entry<Kernel::name, E>::get(); \
  }
  FULLQR_GPU_KERNELS(FULLQR_ENTRY)
#undef FULLQR_ENTRY
  throw std::invalid_argument("this kernel does not take this dtype");
}

}  // namespace fullqr::cuda
