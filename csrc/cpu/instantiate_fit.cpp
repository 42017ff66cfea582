// The fitting kernels for one instruction set (FULLQR_TARGET) and real dtype (FULLQR_DTYPE).

#include "cpu/fit_team.h"
#include "cpu/launch.h"
#include "fit/kernels.h"

namespace fullqr::FULLQR_TARGET {

template <Dtype which>
void run_fit(const Call& call, TeamKind kind, int threads) {
  using T = RealPart<which>;
  constexpr Index chunks = fit_chunks_per_thread;
  const auto run = [&](auto& team) {
    switch (static_cast<Kernel>(call.kernel)) {
      FULLQR_FIT_KERNELS(FULLQR_CASE)
      default:
        return;
    }
  };
  if (kind == TeamKind::lanes) {
    return run_teams<LaneFitTeam<T>>(run, call.batch, width<T>, chunks, threads);
  }
  run_one_at_a_time<ColumnFitTeam<T>>(run, call.batch, chunks, threads);
}

template void run_fit<Dtype::FULLQR_DTYPE>(const Call&, TeamKind, int);

}  // namespace fullqr::FULLQR_TARGET
