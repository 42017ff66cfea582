// Shares the problems of a call among teams and threads.
#pragma once

#include "cpu/runtime.h"
#include "kernels/number.h"

namespace fullqr::FULLQR_TARGET {

template <Dtype which>
using RealPart =
    std::conditional_t<which == Dtype::float32 || which == Dtype::complex64, float, double>;
template <Dtype which>
using ElementOf = std::conditional_t<which == Dtype::float32 || which == Dtype::float64,
                                     RealPart<which>, Complex<RealPart<which>>>;

// Calls run(team) on each thread, with a team of its own that takes `step` problems at once. A
// thread takes its share in several `chunks`, so that one that is held up does not hold up the
// call.
template <class Team, class Run, class... Arguments>
void run_teams(Run run, Index batch, Index step, Index chunks, int threads,
               Arguments... arguments) {
  const Index steps = (batch + step - 1) / step;
  cpu::Queue queue(batch, step * max<Index>(steps / (chunks * threads), 1), threads);
  cpu::on_threads(static_cast<int>(min<Index>(threads, steps)), [&] {
    Team team(queue, arguments...);
    run(team);
  });
}

// With fewer problems than threads, the threads share each problem instead.
template <class Team, class Run>
void run_one_at_a_time(Run run, Index batch, Index chunks, int threads) {
  const bool share = batch < threads;
  run_teams<Team>(run, batch, 1, chunks, share ? 1 : threads, share ? threads : 1);
}

}  // namespace fullqr::FULLQR_TARGET
