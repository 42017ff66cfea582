// A CUDA runtime that runs nothing and refuses what the real one would, and the functions through
// which test_runtime.py drives cuda/runtime.cu. It compiles against NVIDIA's headers too.

#include <cuda_runtime.h>

#include <cstring>
#include <iterator>
#include <map>
#include <stdexcept>
#include <string>

#include "cuda/runtime.h"

using fullqr::Index;
using fullqr::cuda::Launch;

struct CUstream_st {
  int device;
};

namespace {

struct Device {
  int multiprocessors, shared_bytes;
  bool has_image;
};
constexpr Device devices[] = {{108, 163 << 10, true}, {84, 99 << 10, true}, {40, 64 << 10, false}};
CUstream_st streams[] = {{0}, {1}, {2}};
// Each stands for a __global__ function, and is its launch bound.
constexpr unsigned functions[] = {fullqr::cuda::max_threads, fullqr::cuda::max_threads};

thread_local int current = 0;
std::map<std::pair<const void*, int>, std::size_t> opted_in;  // by function and device

struct Enqueued {
  Index count, function, device, stream, blocks, threads, shared_bytes, parameter_intact;
} last;
Launch parameter;

bool exists(int device) { return 0 <= device && device < static_cast<int>(std::size(devices)); }

cudaError_t load(const void* function) {
  if (function != &functions[0] && function != &functions[1]) return cudaErrorInvalidDeviceFunction;
  return devices[current].has_image ? cudaSuccess : cudaErrorNoKernelImageForDevice;
}

bool within(dim3 size, dim3 most) {
  return size.x && size.y && size.z && size.x <= most.x && size.y <= most.y && size.z <= most.z;
}

}  // namespace

extern "C" {

const char* cudaGetErrorName(cudaError_t error) {
#define NAME(name) \
  if (error == name) return #name;
  NAME(cudaErrorInvalidValue)
  NAME(cudaErrorInvalidConfiguration)
  NAME(cudaErrorInvalidDeviceFunction)
  NAME(cudaErrorInvalidDevice)
  NAME(cudaErrorNoKernelImageForDevice)
  NAME(cudaErrorInvalidResourceHandle)
  return "cudaSuccess";
}

const char* cudaGetErrorString(cudaError_t) { return "its description"; }

cudaError_t cudaSetDevice(int device) {
  if (!exists(device)) return cudaErrorInvalidDevice;
  current = device;
  return cudaSuccess;
}

cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr name, int device) {
  if (!exists(device)) return cudaErrorInvalidDevice;
  if (name == cudaDevAttrMultiProcessorCount) {
    *value = devices[device].multiprocessors;
  } else if (name == cudaDevAttrMaxSharedMemoryPerBlockOptin) {
    *value = devices[device].shared_bytes;
  } else {
    return cudaErrorInvalidValue;
  }
  return cudaSuccess;
}

cudaError_t cudaFuncSetAttribute(const void* function, cudaFuncAttribute name, int value) {
  if (const cudaError_t error = load(function)) return error;
  if (name != cudaFuncAttributeMaxDynamicSharedMemorySize) return cudaErrorInvalidValue;
  if (value < 0 || value > devices[current].shared_bytes) return cudaErrorInvalidValue;
  opted_in[{function, current}] = value;
  return cudaSuccess;
}

cudaError_t cudaLaunchKernel(const void* function, dim3 grid, dim3 block, void** parameters,
                             std::size_t shared_bytes, cudaStream_t stream) {
  if (const cudaError_t error = load(function)) return error;
  if (stream && stream->device != current) return cudaErrorInvalidResourceHandle;
  if (!within(grid, {0x7fffffff, 65535, 65535}) || !within(block, {1024, 1024, 64})) {
    return cudaErrorInvalidConfiguration;
  }
  const unsigned* bound = static_cast<const unsigned*>(function);
  const unsigned threads = block.x * block.y * block.z;
  const auto opted = opted_in.find({function, current});
  const std::size_t allowed = opted == opted_in.end() ? 48 << 10 : opted->second;
  if (threads > *bound || shared_bytes > allowed) return cudaErrorInvalidValue;
  if (!parameters || !parameters[0]) return cudaErrorInvalidValue;
  std::memcpy(&parameter, parameters[0], sizeof parameter);
  last = {last.count + 1,
          bound - functions,
          current,
          stream ? stream->device : -1,
          grid.x,
          block.x,
          static_cast<Index>(shared_bytes),
          false};
  return cudaSuccess;
}

// Does as the Python module does, and returns the message of any exception. Streams are numbered
// by their devices, and -1 is the default stream.
const char* run(int device, int function, int stream, int blocks, int threads, int shared_bytes,
                fullqr::cuda::Limits* limits, Enqueued* enqueued) {
  static std::string message;
  message.clear();
  last.count = 0;
  Launch launch;
  std::memset(static_cast<void*>(&launch), 0x5a, sizeof launch);
  launch.plan.blocks = blocks;
  launch.plan.threads = threads;
  launch.plan.shared_bytes = shared_bytes;
  try {
    *limits = fullqr::cuda::use_device(device);
    launch_entry(functions + function, launch, *limits, stream < 0 ? nullptr : &streams[stream]);
  } catch (const std::runtime_error& error) {
    message = error.what();
  }
  last.parameter_intact = !std::memcmp(&parameter, &launch, sizeof launch);
  *enqueued = last;
  return message.c_str();
}

void reset() {
  current = 0;
  opted_in.clear();
}

// What is allowed to a function on a device, or 0 if it has not opted in.
int opt_in(int function, int device) {
  const auto found = opted_in.find({functions + function, device});
  return found == opted_in.end() ? 0 : found->second;
}

}  // extern "C"
