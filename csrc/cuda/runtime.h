// The calls into the CUDA runtime. None allocates or waits, so all may be made while a stream is
// being captured into a graph.
#pragma once

#include "cuda/device.h"

namespace fullqr::cuda {

// Launches `entry`, a __global__ function whose one parameter is a Launch. It must have no static
// shared memory, which would count against the limit that it opts in to.
void launch_entry(const void* entry, const Launch& launch, const Limits& limits, void* stream);

}  // namespace fullqr::cuda
