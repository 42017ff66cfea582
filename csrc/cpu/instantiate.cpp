// The kernels for one instruction set (FULLQR_TARGET) and one dtype (FULLQR_DTYPE).

#include "cpu/column_team.h"
#include "cpu/lane_team.h"
#include "kernels/kernels.h"

namespace fullqr::FULLQR_TARGET {
namespace {

using cpu::Dtype;
constexpr Dtype dtype = Dtype::FULLQR_DTYPE;
using T = std::conditional_t<dtype == Dtype::float32 || dtype == Dtype::complex64, float, double>;
using S = std::conditional_t<dtype == Dtype::float32 || dtype == Dtype::float64, T, Complex<T>>;

// Shares the batch among threads, each with a team of its own. A team takes `step` problems at
// once.
template <class Team, class... Arguments>
void run_teams(const Call& call, Index step, int threads, Arguments... arguments) {
  const Index steps = (call.batch + step - 1) / step;
  // Several chunks per thread, so that a thread that is held up does not hold up the call.
  cpu::Queue queue(call.batch, step * max<Index>(steps / (8 * threads), 1));
  cpu::on_threads(static_cast<int>(min<Index>(threads, steps)), [&] {
    Team team(queue, arguments...);
    run_kernel(static_cast<Kernel>(call.kernel), team, call);
  });
}

}  // namespace

template <Dtype>
void run(const Call& call, cpu::TeamKind kind, int threads) {
  if (kind == cpu::TeamKind::lanes) return run_teams<LaneTeam<S>>(call, width<S>, threads);
  // With fewer matrices than threads, the threads share each matrix instead.
  const bool share = call.batch < threads;
  run_teams<ColumnTeam<S>>(call, 1, share ? 1 : threads, share ? threads : 1);
}

template void run<dtype>(const Call&, cpu::TeamKind, int);

}  // namespace fullqr::FULLQR_TARGET
