#include "fit/dispatch.h"

#include <stdexcept>
#include <string_view>

#ifdef __x86_64__
#define FULLQR_TARGETS(X) X(avx512) X(avx2) X(baseline)
#else
#define FULLQR_TARGETS(X) X(baseline)
#endif

// What fit/instantiate.cpp defines for each instruction set.
#define FULLQR_DECLARE(target)                \
  namespace fullqr::target {                  \
  void run_fit(const Call&, cpu::Dtype, int); \
  }
FULLQR_TARGETS(FULLQR_DECLARE)

namespace fullqr::fit {

void run(const Call& call, const cpu::InstructionSet& set, cpu::Dtype dtype, int threads) {
  if (dtype != cpu::Dtype::float32 && dtype != cpu::Dtype::float64) {
    throw std::invalid_argument("the fitting kernels are real");
  }
#define FULLQR_TRY(target) \
  if (std::string_view(set.name) == #target) return target::run_fit(call, dtype, threads);
  FULLQR_TARGETS(FULLQR_TRY)
  throw std::invalid_argument("the fitting kernels are not built for this instruction set");
}

}  // namespace fullqr::fit
