// The host in place of a GPU: linked with csrc/cuda/module.cpp, this gives the same Python module.

#include "emulator.h"

#include <iterator>

namespace fullqr::cuda {

template <Kernel kernel, class E>
struct HostEntry {
  static HostBlock::Entry get() { return run_thread<kernel, E>; }
};

Limits use_device(int device) {
  if (device < 0 || device >= static_cast<int>(std::size(emulated_devices))) {
    throw std::runtime_error("invalid device ordinal");
  }
  return emulated_devices[device];
}

template <class E>
void enqueue(const Launch& launch, const Limits& limits, void*) {
  run_grid(for_kernel<HostEntry, E>(launch.call), launch, limits);
}

template void enqueue<float32>(const Launch&, const Limits&, void*);
template void enqueue<float64>(const Launch&, const Limits&, void*);
template void enqueue<complex64>(const Launch&, const Limits&, void*);
template void enqueue<complex128>(const Launch&, const Limits&, void*);

}  // namespace fullqr::cuda
