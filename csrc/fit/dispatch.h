// The way in to the curve-fitting kernels. They are real, run on the CPU and are compiled apart
// from the others.
#pragma once

#include "cpu/runtime.h"

// fit/kernels.h has the definitions.
#define FULLQR_FIT_KERNELS(X) \
  X(linearize)                \
  X(advance)                  \
  X(minimize)

namespace fullqr::fit {

// `call.kernel` is a position in FULLQR_FIT_KERNELS.
void run(const Call& call, const cpu::InstructionSet& set, cpu::Dtype dtype, int threads);

}  // namespace fullqr::fit
