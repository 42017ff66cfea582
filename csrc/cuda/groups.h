// The threads that share one problem: a single one, or a block. These are the only device-specific
// operations that the kernels use, and they compile for the host too.
#pragma once

#include "kernels/number.h"

namespace fullqr::cuda {

// Stands in for __syncthreads() on the host. Only tests/backends/cuda/emulator.h defines and
// reaches it.
void host_barrier();

struct Single {
  static constexpr int rank = 0, size = 1;

  static FULLQR_FN Index column_stride(Index rows) { return rows; }
  FULLQR_FN void sync() const {}

  template <class F>
  FULLQR_FN void share(Index m, Index n, F f) const {
    for (int j = 0; j < static_cast<int>(n); ++j) {
      for (int i = 0; i < static_cast<int>(m); ++i) f(i, j);
    }
  }
};

struct Block {
  int rank, size;

  // An odd stride spreads a row over the banks of shared memory.
  static FULLQR_FN Index column_stride(Index rows) { return rows | 1; }

  FULLQR_FN void sync() const {
#ifdef __CUDA_ARCH__
    __syncthreads();
#elif !defined(__CUDACC__)
    host_barrier();
#endif
  }

  // Deals out the entries of an m x n grid, column by column. The plan has checked that their
  // number fits 32 bits, where division is far cheaper on a GPU.
  template <class F>
  FULLQR_FN void share(Index m, Index n, F f) const {
    const auto rows = static_cast<unsigned>(m), count = static_cast<unsigned>(m * n);
    for (unsigned t = rank; t < count; t += size) f(t % rows, t / rows);
  }
};

// Runs f, which writes memory, after every earlier read and before every later one.
template <class Group, class F>
FULLQR_FN void phase(Group group, F f) {
  group.sync();
  f();
  group.sync();
}

}  // namespace fullqr::cuda
