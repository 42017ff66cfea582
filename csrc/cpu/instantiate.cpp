// The kernels of linear algebra for one instruction set (FULLQR_TARGET) and dtype (FULLQR_DTYPE).

#include "cpu/column_team.h"
#include "cpu/lane_team.h"
#include "cpu/launch.h"
#include "kernels/augmented.h"
#include "kernels/kernels.h"
#include "kernels/least_squares.h"
#include "kernels/null_space.h"

namespace fullqr::FULLQR_TARGET {

template <cpu::Dtype which>
void run_linear(const Call& call, cpu::TeamKind kind, int threads) {
  using S = ElementOf<which>;
  constexpr Index chunks = 8;
  const auto run = [&](auto& team) {
    switch (static_cast<Kernel>(call.kernel)) {
      FULLQR_SOLVER_KERNELS(FULLQR_CASE)
      default:
        return run_kernel(team, call);
    }
  };
  if (kind == cpu::TeamKind::lanes) {
    return run_teams<LaneTeam<S>>(run, call.batch, width<S>, chunks, threads);
  }
  run_one_at_a_time<ColumnTeam<S>>(run, call.batch, chunks, threads);
}

template void run_linear<cpu::Dtype::FULLQR_DTYPE>(const Call&, cpu::TeamKind, int);

}  // namespace fullqr::FULLQR_TARGET
