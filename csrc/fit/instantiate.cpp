// The fitting kernels for one instruction set (FULLQR_TARGET).

#include "fit/dispatch.h"
#include "fit/kernels.h"

namespace fullqr::FULLQR_TARGET {
namespace {

template <class T>
void run_teams(const Call& call, int threads) {
#define FULLQR_ADDRESS(name) name##_kernel<T>,
  constexpr void (*kernels[])(FitTeam<T>&, const Call&) = {FULLQR_FIT_KERNELS(FULLQR_ADDRESS)};
#undef FULLQR_ADDRESS
  // Fits take unequal numbers of steps, so each thread gets many chunks. With fewer fits than
  // threads, the threads share each fit instead.
  cpu::Queue queue(call.batch, max<Index>(call.batch / (32 * threads), 1));
  const bool share = call.batch < threads;
  cpu::on_threads(share ? 1 : threads, [&] {
    FitTeam<T> team(queue, share ? threads : 1);
    kernels[call.kernel](team, call);
  });
}

}  // namespace

void run_fit(const Call& call, cpu::Dtype dtype, int threads) {
  if (dtype == cpu::Dtype::float32) return run_teams<float>(call, threads);
  run_teams<double>(call, threads);
}

}  // namespace fullqr::FULLQR_TARGET
