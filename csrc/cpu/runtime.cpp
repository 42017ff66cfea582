#include "cpu/runtime.h"

#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <exception>
#include <memory>
#include <new>
#include <vector>

// Declares what cpu/instantiate.cpp and cpu/instantiate_fit.cpp define for one instruction set.
#define FULLQR_INSTRUCTION_SET(name, bytes)                                                        \
  namespace fullqr::name {                                                                         \
  using cpu::Dtype;                                                                                \
  template <Dtype>                                                                                 \
  void run_linear(const Call&, cpu::TeamKind, int);                                                \
  template <Dtype>                                                                                 \
  void run_fit(const Call&, cpu::TeamKind, int);                                                   \
  const cpu::InstructionSet kernels{#name,                                                         \
                                    bytes,                                                         \
                                    {run_linear<Dtype::float32>, run_linear<Dtype::float64>,       \
                                     run_linear<Dtype::complex64>, run_linear<Dtype::complex128>}, \
                                    {run_fit<Dtype::float32>, run_fit<Dtype::float64>}};           \
  }

// setup.py says which are built.
#ifdef FULLQR_WITH_avx512
FULLQR_INSTRUCTION_SET(avx512, 64)
#endif
#ifdef FULLQR_WITH_avx2
FULLQR_INSTRUCTION_SET(avx2, 32)
#endif
#ifdef FULLQR_WITH_baseline
FULLQR_INSTRUCTION_SET(baseline, 16)
#endif

namespace fullqr::cpu {
namespace {

constexpr std::align_val_t line{128};  // the largest pack: a vector for each part of a complex

// Under AddressSanitizer every matrix gets a fresh block of its exact size.
#ifdef __SANITIZE_ADDRESS__
constexpr Index retained_bytes = 0;
#else
constexpr Index retained_bytes = Index{32} << 20;
#endif

struct Release {
  void operator()(void* data) const { ::operator delete(data, line); }
};

struct Block {
  std::unique_ptr<void, Release> data;
  Index bytes = -1;

  void* reserve(Index wanted) {
    if (bytes < wanted) {
      *this = Block{};
      data.reset(::operator new(static_cast<std::size_t>(wanted), line));
      bytes = wanted;
      advise_huge_pages(data.get(), static_cast<std::size_t>(bytes));
    }
    return data.get();
  }
};

thread_local std::vector<Block> blocks;

}  // namespace

const InstructionSet* const* instruction_sets() {
  static const auto sets = [] {
    std::vector<const InstructionSet*> found;
#ifdef FULLQR_WITH_avx512
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw")) {
      found.push_back(&avx512::kernels);
    }
#endif
#ifdef FULLQR_WITH_avx2
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
      found.push_back(&avx2::kernels);
    }
#endif
#ifdef FULLQR_WITH_baseline
    found.push_back(&baseline::kernels);
#endif
    found.push_back(nullptr);
    return found;
  }();
  return sets.data();
}

Index cache_bytes(int level) {
#ifdef _SC_LEVEL1_DCACHE_SIZE
  static const Index reported[] = {sysconf(_SC_LEVEL1_DCACHE_SIZE), sysconf(_SC_LEVEL2_CACHE_SIZE)};
  if (reported[level - 1] > 0) return reported[level - 1];
#endif
  return level == 1 ? 32 << 10 : 1 << 20;
}

void advise_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] std::size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr std::size_t huge = 2 << 20;
  // Only whole huge pages inside the buffer. The advice is optional, so a refusal is ignored.
  if (std::align(huge, huge, data, bytes)) madvise(data, bytes / huge * huge, MADV_HUGEPAGE);
#endif
}

Workspace::~Workspace() {
  Index total = 0;
  for (const Block& block : blocks) total += block.bytes;
  if (total >= retained_bytes) blocks.clear();
}

void* Workspace::allocate(Index bytes) {
  if (used_ == blocks.size()) blocks.emplace_back();
  return blocks[used_++].reserve(bytes);
}

void* scratch(std::size_t bytes) {
  thread_local Block block;
  return block.reserve(static_cast<Index>(bytes));
}

bool Queue::take(Index& begin, Index& end) {
  begin = __atomic_fetch_add(&next_, chunk_, __ATOMIC_RELAXED);
  end = std::min(begin + chunk_, size_);
  return begin < end;
}

void on_threads(int threads, void (*work)(const void*), const void* context) {
  if (threads == 1) return work(context);
  std::exception_ptr failure;
#pragma omp parallel num_threads(threads)
  try {
    work(context);
  } catch (...) {
#pragma omp critical(fullqr_failure)
    failure = std::current_exception();
  }
  if (failure) std::rethrow_exception(failure);
}

}  // namespace fullqr::cpu
