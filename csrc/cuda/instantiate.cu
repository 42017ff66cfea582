// The GPU's entry points for one dtype (FULLQR_DTYPE).

#include "cuda/runtime.h"
#include "cuda/thread.h"

// Lets threads read the parameter where it lies, instead of each making a copy.
#if defined(__CUDA_ARCH__) && __CUDA_ARCH__ < 700
#define FULLQR_IN_PLACE
#else
#define FULLQR_IN_PLACE __grid_constant__
#endif

namespace fullqr::cuda {

// How many of the largest blocks a multiprocessor must hold: 4, 3 or 2 cap a thread's registers at
// 64, 80 or 128. A kernel has the lowest cap at which it spills no more than about 300 bytes in
// float64, since the spills of all resident threads compete for the L1 cache.
constexpr int blocks_to_hold(Kernel kernel) {
  switch (kernel) {
    case Kernel::qr:
    case Kernel::geqrf:
    case Kernel::wy_factor:
    case Kernel::reflect:
    case Kernel::matmul:
    case Kernel::substitute:
    case Kernel::norms:
      return 4;
    case Kernel::reflect_pullback:
    case Kernel::pivots:
    case Kernel::solve:
    case Kernel::evaluate:
    case Kernel::advance:
      return 3;
    default:
      return 2;
  }
}
template <int kernel>
constexpr int least_blocks = blocks_to_hold(Kernel{kernel});

// `kernel` is an int because the host stubs that nvcc generates cannot name a Kernel.
template <int kernel, class E>
__global__ void __launch_bounds__(max_threads, least_blocks<kernel>) entry(const FULLQR_IN_PLACE Launch launch) {
  extern __shared__ __align__(16) unsigned char shared[];
  run_thread<Kernel{kernel}, E>(launch, blockIdx.x, threadIdx.x, shared);
}

template <Kernel kernel, class E>
struct DeviceEntry {
  static const void* get() {
    return reinterpret_cast<const void*>(&entry<static_cast<int>(kernel), E>);
  }
};

template <class E>
void enqueue(const Launch& launch, const Limits& limits, void* stream) {
  launch_entry(for_kernel<DeviceEntry, E>(launch.call), launch, limits, stream);
}

template void enqueue<FULLQR_DTYPE>(const Launch&, const Limits&, void*);

}  // namespace fullqr::cuda
