// The kernels of linear algebra for one instruction set (FULLQR_TARGET) and dtype (FULLQR_DTYPE).

#include "cpu/column_team.h"
#include "cpu/lane_team.h"
#include "cpu/launch.h"
#include "kernels/factor_pushforward.h"
#include "kernels/kernels.h"
#include "kernels/products_pushforward.h"
#include "kernels/solvers.h"

namespace fullqr::FULLQR_TARGET {

// Twins give the same bits.
inline bool suits_twins(const Call& call, Index lanes) {
  const auto kernel = static_cast<Kernel>(call.kernel);
  Index entries = 0;
  for (const Operand& a : call.operands) entries += a.rows * a.cols;
  return call.batch > lanes && entries <= cpu::most_twin_entries(kernel, vector_bytes);
}

template <Dtype which>
void run_linear(const Call& call, TeamKind kind, int threads) {
  using S = ElementOf<which>;
  constexpr Index chunks = cpu::chunks_per_thread;
  const auto run = [&](auto& team) {
    switch (static_cast<Kernel>(call.kernel)) {
      FULLQR_LINEAR_KERNELS(FULLQR_CASE)
      default:
        return;
    }
  };
  if (kind == TeamKind::lanes) {
    if constexpr (!is_complex<S>) {
      if (suits_twins(call, width<S>)) {
        const auto tiny = [&](auto& team) {
          if (static_cast<Kernel>(call.kernel) == Kernel::qr) return qr_kernel(team, call);
          qr_pullback_kernel(team, call);
        };
        return run_teams<LaneTeam<S, 2>>(tiny, call.batch, 2 * width<S>, chunks, threads);
      }
    }
    return run_teams<LaneTeam<S>>(run, call.batch, width<S>, chunks, threads);
  }
  run_one_at_a_time<ColumnTeam<S>>(run, call.batch, chunks, threads);
}

template void run_linear<Dtype::FULLQR_DTYPE>(const Call&, TeamKind, int);

}  // namespace fullqr::FULLQR_TARGET
