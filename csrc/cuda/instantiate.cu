// The GPU's entry points for one dtype (FULLQR_DTYPE).

#include "cuda/plan.h"
#include "cuda/runtime.h"

// Lets threads read the parameter where it lies, instead of each making a copy.
#if defined(__CUDA_ARCH__) && __CUDA_ARCH__ < 700
#define FULLQR_IN_PLACE
#else
#define FULLQR_IN_PLACE __grid_constant__
#endif

namespace fullqr::cuda {

template <int kernel>
constexpr int least_blocks = blocks_to_hold(Kernel{kernel});

// `kernel` is an int because the host stubs that nvcc generates cannot name a Kernel.
template <int kernel, class E>
__global__ void __launch_bounds__(max_threads, least_blocks<kernel>)
    entry(const FULLQR_IN_PLACE Launch launch) {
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
