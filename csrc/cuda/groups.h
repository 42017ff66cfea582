// The threads that share one problem: a part of a warp, or a block. These are the only
// device-specific operations that the kernels use, and they compile for the host too.
#pragma once

#include "cuda/device.h"

// A thread makes few trips through the loop that follows, so unrolling it would only cost
// registers.
#ifdef __CUDA_ARCH__
#define FULLQR_ROLLED _Pragma("unroll 1")
#else
#define FULLQR_ROLLED
#endif

namespace fullqr::cuda {

// These stand in for the intrinsics on the host. Only tests/backends/cuda/emulator.h defines and
// reaches them. Each is among the `count` threads of the caller's aligned group.
void host_barrier(int count);
double host_shuffle(double x, int source, int count);

// The size is a power of two. Groups that are smaller than a warp share one, and run apart.
struct Group {
  int rank, size;
  unsigned lanes;  // of the warp, as a mask

  static FULLQR_FN Group of(int thread, int size) {
    const int first = thread % warp_threads / size * size;
    return {thread % size, size, size < warp_threads ? ((1u << size) - 1) << first : ~0u};
  }

  // The threads that can exchange registers.
  FULLQR_FN int near() const { return min(size, +warp_threads); }

  FULLQR_FN void sync() const {
#ifdef __CUDA_ARCH__
    size > warp_threads ? __syncthreads() : __syncwarp(lanes);
#elif !defined(__CUDACC__)
    host_barrier(size);
#endif
  }

  // The x of another of the near threads. All of them must call it. It does not order memory.
  template <class E>
  FULLQR_FN E shuffle(E x, [[maybe_unused]] int source) const {
    if constexpr (is_complex<E>) {
      return {shuffle(x.re, source), shuffle(x.im, source)};
    } else {
#ifdef __CUDA_ARCH__
      x = __shfl_sync(lanes, x, source, near());
#elif !defined(__CUDACC__)
      x = static_cast<E>(host_shuffle(x, source, near()));
#endif
      return x;
    }
  }

  // The sum over each run of `ways` near threads. Fused multiply-adds may make its last bits differ
  // between them.
  template <class E>
  FULLQR_FN E sum(E x, int ways) const {
    FULLQR_ROLLED
    for (int distance = ways / 2; distance > 0; distance /= 2) {
      x = x + shuffle(x, rank % near() ^ distance);
    }
    return x;
  }

  // The sum over the near threads, with the same bits in each, so that all take the same branches.
  template <class E>
  FULLQR_FN E common_sum(E x) const {
    return shuffle(sum(x, near()), 0);
  }

  // How many threads share each of `count` sums: as many as are free, but each with `terms` / ways
  // terms of which there are at least two. Long sums take whole runs of memory in any case.
  FULLQR_FN int ways(Index count, Index terms) const {
    int ways = 1;
    while (ways < near() && 4 * ways <= terms && (2 * ways * count <= size || 32 * ways <= terms)) {
      ways *= 2;
    }
    return ways;
  }

  // Deals out the entries of an m x n grid, column by column. The plan has checked that their
  // number fits 32 bits, where division is far cheaper on a GPU.
  template <class F>
  FULLQR_FN void share(Index m, Index n, F f) const {
    const auto rows = static_cast<unsigned>(m), count = static_cast<unsigned>(m * n);
    FULLQR_ROLLED
    for (unsigned t = rank; t < count; t += size) f(t % rows, t / rows);
  }

  // Gives each of `count` items to `ways` neighbours, as f(item, way, whether the item exists).
  // Every thread makes as many calls, so f may shuffle.
  template <class F>
  FULLQR_FN void share_out(Index count, int ways, F f) const {
    FULLQR_ROLLED
    for (int first = 0; first < count; first += size / ways) {
      f(first + rank / ways, rank % ways, first + rank / ways < count);
    }
  }
};

// Runs f, which writes memory, after every earlier read and before every later one.
template <class F>
FULLQR_FN void phase(Group group, F f) {
  group.sync();
  f();
  group.sync();
}

}  // namespace fullqr::cuda
