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

// Two of the largest blocks fit a multiprocessor if a thread has at most 128 registers.
// `kernel` is an int because the host stubs that nvcc generates cannot name a Kernel.
template <int kernel, class E, class Group>
__global__ void __launch_bounds__(max_threads, 2) entry(const FULLQR_IN_PLACE Launch launch) {
  extern __shared__ __align__(16) unsigned char shared[];
  run_thread<Kernel{kernel}, E, Group>(launch, blockIdx.x, threadIdx.x, shared);
}

template <Kernel kernel, class E, class Group>
struct DeviceEntry {
  static const void* address() {
    return reinterpret_cast<const void*>(&entry<static_cast<int>(kernel), E, Group>);
  }
};

template <class E>
void enqueue(const Launch& launch, const Limits& limits, void* stream) {
  launch_entry(entry_point<DeviceEntry, E>(launch), launch, limits, stream);
}

template void enqueue<FULLQR_DTYPE>(const Launch&, const Limits&, void*);

}  // namespace fullqr::cuda
