#include <cuda_runtime.h>

#include <stdexcept>
#include <string>

#include "cuda/runtime.h"

namespace fullqr::cuda {
namespace {

static_assert(sizeof(Launch) <= 4096, "the parameters of a kernel must fit in 4 KiB");

void check(cudaError_t status, const char* call) {
  if (status == cudaSuccess) return;
  std::string message = std::string(call) + " failed with " + cudaGetErrorName(status) + ": " +
                        cudaGetErrorString(status);
  if (status == cudaErrorNoKernelImageForDevice) {
    message += "; reinstall with this GPU's compute capability in TORCH_CUDA_ARCH_LIST";
  }
  throw std::runtime_error(message);
}

int attribute(cudaDeviceAttr name, int device) {
  int value = 0;
  check(cudaDeviceGetAttribute(&value, name, device), "cudaDeviceGetAttribute");
  return value;
}

}  // namespace

Limits use_device(int device) {
  // This copy of the runtime is not torch's, but both bind the device's one primary context.
  check(cudaSetDevice(device), "cudaSetDevice");
  return {attribute(cudaDevAttrMultiProcessorCount, device),
          attribute(cudaDevAttrMaxSharedMemoryPerBlockOptin, device)};
}

void launch_entry(const void* entry, const Launch& launch, const Limits& limits, void* stream) {
  const Plan& plan = launch.plan;
  if (plan.blocks == 0) return;  // the runtime refuses an empty grid
  if (plan.shared_bytes > default_shared_bytes) {
    // Always the device's maximum, so that another thread cannot lower it before our launch.
    check(cudaFuncSetAttribute(entry, cudaFuncAttributeMaxDynamicSharedMemorySize,
                               limits.shared_bytes),
          "cudaFuncSetAttribute");
  }
  void* parameters[] = {const_cast<Launch*>(&launch)};
  check(cudaLaunchKernel(entry, dim3(plan.blocks), dim3(plan.threads), parameters,
                         plan.shared_bytes, static_cast<cudaStream_t>(stream)),
        "cudaLaunchKernel");
}

}  // namespace fullqr::cuda
