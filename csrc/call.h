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

// A batch of matrices. Strides count elements. An absent operand has no data.
struct Operand {
  void* data;
  Index rows, cols, batch_stride, row_stride, col_stride;
};

struct Call {
  static constexpr int max_operands = 13, max_options = 16;

  int kernel;  // position in FULLQR_CPU_KERNELS
  Index batch;
  Operand operands[max_operands];  // inputs, then outputs
  double options[max_options];
};

}  // namespace fullqr

// The kernels of every team, under their names in torch_fullqr/_backends/signatures.py.
// kernels/kernels.h has the definitions.
#define FULLQR_KERNELS(X) \
  X(qr)                   \
  X(qr_pullback)          \
  X(geqrf)                \
  X(geqrf_pullback)       \
  X(wy_factor)            \
  X(reflect)              \
  X(reflect_pullback)     \
  X(matmul)               \
  X(substitute)           \
  X(pivots)               \
  X(decompose)            \
  X(solve)                \
  X(solve_pullback)

// Whole solvers, for eager mode. kernels/solvers.h has the definitions.
#define FULLQR_SOLVER_KERNELS(X) \
  X(augmented)                   \
  X(augmented_pullback)          \
  X(augmented_pushforward)       \
  X(norms)                       \
  X(least_squares)               \
  X(null_space)                  \
  X(null_space_pullback)

// Those that only the CPU has, since their callers look at values on the way.
#define FULLQR_HOST_KERNELS(X) \
  X(reduce)                    \
  X(weak_pivots)               \
  X(qr_pushforward)            \
  X(qr_curvature)              \
  X(geqrf_pushforward)         \
  X(reflect_pushforward)       \
  X(reflect_curvature)

// Those of curve fitting, which are real. fit/kernels.h has the definitions.
#define FULLQR_FIT_KERNELS(X) \
  X(evaluate)                 \
  X(linearize)                \
  X(advance)                  \
  X(minimize)

#define FULLQR_GPU_KERNELS(X) FULLQR_KERNELS(X) FULLQR_SOLVER_KERNELS(X) FULLQR_FIT_KERNELS(X)
#define FULLQR_CPU_KERNELS(X) FULLQR_GPU_KERNELS(X) FULLQR_HOST_KERNELS(X)

namespace fullqr {

#define FULLQR_ENUMERATOR(name) name,
enum class Kernel { FULLQR_CPU_KERNELS(FULLQR_ENUMERATOR) };
#undef FULLQR_ENUMERATOR

#define FULLQR_IS(name) || kernel == Kernel::name
constexpr bool is_fit(Kernel kernel) { return false FULLQR_FIT_KERNELS(FULLQR_IS); }
#undef FULLQR_IS

}  // namespace fullqr

// A case of a switch on the Kernel, with `team` and `call` in scope.
#define FULLQR_CASE(name) \
  case Kernel::name:      \
    return name##_kernel(team, call);
