// What the Python module asks of a device. cuda/runtime.cu and cuda/instantiate.cu implement it for
// a GPU, and tests/backends/cuda/emulator.cpp for the host. A failure throws std::runtime_error.
#pragma once

#include "kernels/number.h"

namespace fullqr::cuda {

// The element types, under the names of their dtypes.
using float32 = float;
using float64 = double;
using complex64 = Complex<float>;
using complex128 = Complex<double>;

constexpr int warp_threads = 32, max_threads = 256, max_warps = max_threads / warp_threads;
// What a block gets on any device without asking for more.
constexpr Index default_shared_bytes = 48 << 10;

struct Limits {
  int multiprocessors;
  int shared_bytes;  // the most that a block may ask for
};

// The geometry of a launch.
struct Plan {
  int team;  // threads for each problem: at most a warp, or the whole block
  int blocks, threads;
  Index workspace;      // elements for each problem under way
  Index shared_bytes;   // for each block
  Index scratch_bytes;  // for the grid, if the workspace does not fit in shared memory
  bool staged;          // whether the workspace has room for the inputs that the kernel rereads
};

struct Launch {
  Call call;
  Plan plan;
  void* scratch;
  const bool* skipped;  // if not null, marks the problems whose outputs are left unwritten
};

// Makes `device` current for this thread.
Limits use_device(int device);

// Enqueues the kernel on `stream`, a cudaStream_t of the current device.
template <class E>
void enqueue(const Launch& launch, const Limits& limits, void* stream);

}  // namespace fullqr::cuda
