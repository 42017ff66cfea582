// What Python hands to a kernel. Python has validated and allocated everything.
#pragma once

#include <cstdint>

#ifdef __CUDACC__
#define FULLQR_FN __host__ __device__ inline
#else
#define FULLQR_FN inline
#endif
// Keeps one copy of a large function that has many calls.
#define FULLQR_OUTLINED __attribute__((noinline)) FULLQR_FN

namespace fullqr {

using Index = std::int64_t;
using Word = std::int32_t;  // of a program's code

// A batch of matrices. Strides count elements. An absent operand has no data.
struct Operand {
  void* data;
  Index rows, cols, batch_stride, row_stride, col_stride;
};

// Tells Python that some problem of the call gives cause to warn. Nothing listens on a GPU.
using Alarm = bool*;

// kernels/table.h names the operands and options of each kernel.
struct Call {
  static constexpr int max_operands = 13, max_options = 16;
  static constexpr bool fits(int operands, int options) {
    return operands <= max_operands && options <= max_options;
  }

  int kernel;  // a Kernel
  Index batch;
  Operand operands[max_operands];  // inputs, then outputs
  double options[max_options];
  Alarm alarm = nullptr;
};

}  // namespace fullqr

// A case of a switch on the Kernel, with `team` and `call` in scope.
#define FULLQR_CASE(name) \
  case Kernel::name:      \
    return name##_kernel(team, call);
