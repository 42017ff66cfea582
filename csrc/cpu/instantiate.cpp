// The kernels for one instruction set (FULLQR_TARGET) and one dtype (FULLQR_DTYPE).

#include <stdexcept>

#include "cpu/column_team.h"
#include "cpu/lane_team.h"
#include "fit/kernels.h"
#include "kernels/augmented.h"
#include "kernels/kernels.h"
#include "kernels/null_space.h"

namespace fullqr::FULLQR_TARGET {
namespace {

using cpu::Dtype;

template <class Team>
void run_on(Team& team, const Call& call) {
  switch (static_cast<Kernel>(call.kernel)) {
    FULLQR_SOLVER_KERNELS(FULLQR_CASE)
    default:
      return run_kernel(team, call);
  }
}

template <class T>
void run_on(FitTeam<T>& team, const Call& call) {
  switch (static_cast<Kernel>(call.kernel)) {
    FULLQR_FIT_KERNELS(FULLQR_CASE)
    default:
      return;
  }
}

bool is_fit(const Call& call) { return static_cast<Kernel>(call.kernel) >= Kernel::linearize; }

// Shares the batch among threads, each with a team of its own. A team takes `step` problems at
// once.
template <class Team, class... Arguments>
void run_teams(const Call& call, Index step, int threads, Arguments... arguments) {
  const Index steps = (call.batch + step - 1) / step;
  // Several chunks per thread, so that a thread that is held up does not hold up the call. Fits
  // take unequal times, and get more.
  const Index chunks = is_fit(call) ? 32 : 8;
  cpu::Queue queue(call.batch, step * max<Index>(steps / (chunks * threads), 1));
  cpu::on_threads(static_cast<int>(min<Index>(threads, steps)), [&] {
    Team team(queue, arguments...);
    run_on(team, call);
  });
}

// With fewer problems than threads, the threads share each problem instead.
template <class Team>
void run_one_at_a_time(const Call& call, int threads) {
  const bool share = call.batch < threads;
  run_teams<Team>(call, 1, share ? 1 : threads, share ? threads : 1);
}

}  // namespace

template <Dtype which>
void run(const Call& call, cpu::TeamKind kind, int threads) {
  using T = std::conditional_t<which == Dtype::float32 || which == Dtype::complex64, float, double>;
  using S = std::conditional_t<which == Dtype::float32 || which == Dtype::float64, T, Complex<T>>;
  if (is_fit(call)) {
    if constexpr (is_complex<S>) throw std::invalid_argument("the fitting kernels are real");
    if constexpr (!is_complex<S>) return run_one_at_a_time<FitTeam<S>>(call, threads);
  }
  if (kind == cpu::TeamKind::lanes) return run_teams<LaneTeam<S>>(call, width<S>, threads);
  run_one_at_a_time<ColumnTeam<S>>(call, threads);
}

template void run<Dtype::FULLQR_DTYPE>(const Call&, cpu::TeamKind, int);

}  // namespace fullqr::FULLQR_TARGET
