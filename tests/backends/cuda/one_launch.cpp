// One emulated launch of `geqrf`, which test_barriers.py builds with and without each barrier.

#include <cmath>
#include <cstdlib>

#include "emulator.h"

// The argument is the size of the team.
int main(int, char** arguments) {
  using namespace fullqr;
  using namespace fullqr::cuda;
  constexpr Index m = 12, n = 5;
  std::vector<float> A(m * n), packed(m * n), tau(n);
  for (Index i = 0; i < m * n; ++i) A[i] = std::sin(static_cast<float>(i * i));
  const Call call{
      static_cast<int>(Kernel::geqrf),
      1,
      {{A.data(), m, n, 0, n, 1}, {packed.data(), m, n, 0, 1, m}, {tau.data(), n, 1, 0, 1, n}},
      {}};
  const int team = std::atoi(arguments[1]), workspace = 200;
  const Plan plan{team, 1, team, workspace, (max_warps + workspace) * sizeof(float), 0, false};
  run_grid(run_thread<Kernel::geqrf, float>, {call, plan, nullptr, nullptr}, emulated_devices[0]);
}
