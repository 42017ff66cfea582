// The constants that the shared kernels were tuned with. None changes more than the rounding.
#pragma once

#include "call.h"

namespace fullqr {

// Right-hand sides are taken this many at a time, so that they stay near the core.
constexpr Index sides_at_once = 64;

// A matrix near overflow is scaled by this. It leaves room for columns of four million such
// entries, and costs digits only in entries that are within its reciprocal of underflow.
constexpr double headroom = 0x1p-12;

}  // namespace fullqr
