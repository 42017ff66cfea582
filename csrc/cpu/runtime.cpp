#include "cpu/runtime.h"

#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <cstdlib>
#include <exception>
#include <memory>
#include <mutex>
#include <new>
#include <utility>
#include <vector>

// Declares what cpu/instantiate.cpp and cpu/instantiate_fit.cpp define for one instruction set.
#define FULLQR_INSTRUCTION_SET(name, bytes)                                                        \
  namespace fullqr::name {                                                                         \
  template <Dtype>                                                                                 \
  void run_linear(const Call&, TeamKind, int);                                                     \
  template <Dtype>                                                                                 \
  void run_fit(const Call&, TeamKind, int);                                                        \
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

constexpr Index alignment = 128;  // of a column's pack: a vector for each part of a complex
constexpr std::align_val_t line{alignment};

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

Pool pool{};

thread_local Block arena;
thread_local Index next_arena_bytes = 0;
thread_local std::vector<Block> overflow;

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

const std::array<Index, 2> caches = [] {
  std::array<Index, 2> sizes{32 << 10, 1 << 20};
#ifdef _SC_LEVEL1_DCACHE_SIZE
  if (const Index size = sysconf(_SC_LEVEL1_DCACHE_SIZE); size > 0) sizes[0] = size;
  if (const Index size = sysconf(_SC_LEVEL2_CACHE_SIZE); size > 0) sizes[1] = size;
#endif
  return sizes;
}();

void advise_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] std::size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr std::size_t huge = 2 << 20;
  // Only whole huge pages inside the buffer. The advice is optional, so a refusal is ignored.
  if (std::align(huge, huge, data, bytes)) madvise(data, bytes / huge * huge, MADV_HUGEPAGE);
#endif
}

void expect_turnover([[maybe_unused]] std::size_t bytes) {
#ifdef __GLIBC__
  // Once glibc has unmapped a block of up to 32 MiB, it keeps twice that much free memory; see
  // M_MMAP_THRESHOLD in mallopt(3). Any tensor of this size would do the same.
  void* volatile block = std::malloc(std::min<std::size_t>(bytes, 31 << 20));
  std::free(block);
#endif
}

Workspace::~Workspace() {
  overflow.clear();
  next_arena_bytes = std::min(wanted_, retained_bytes);
}

void* Workspace::allocate(Index bytes) {
  const Index padded = (bytes + alignment - 1) / alignment * alignment;
  if (wanted_ == 0 && next_arena_bytes > 0) arena.reserve(next_arena_bytes);
  wanted_ += padded;
  if (kept_ + padded > arena.bytes) return overflow.emplace_back().reserve(bytes);
  return static_cast<char*>(arena.data.get()) + std::exchange(kept_, kept_ + padded);
}

void* scratch(std::size_t bytes) {
  thread_local Block block;
  return block.reserve(static_cast<Index>(bytes));
}

Queue::Queue(Index size, Index chunk, int threads)
    : chunk_(chunk), count_(std::min(threads, +most_shares)) {
  const Index chunks = (size + chunk - 1) / chunk;
  for (int s = 0; s < count_; ++s) {
    shares_[s] = {chunks * s / count_ * chunk, std::min(chunks * (s + 1) / count_ * chunk, size)};
  }
}

bool Queue::take(Index& begin, Index& end) {
  for (int tried = 0, own = count_ > 1 && pool.thread ? pool.thread() : 0; tried < count_;
       ++tried) {
    Share& share = shares_[(own + tried) % count_];
    begin = __atomic_fetch_add(&share.next, chunk_, __ATOMIC_RELAXED);
    end = std::min(begin + chunk_, share.end);
    if (begin < end) return true;
  }
  return false;
}

void use_pool(Pool torchs) { pool = torchs; }

void on_threads(int threads, void (*work)(const void*), const void* context) {
  if (threads == 1 || !pool.parallel) return work(context);
  std::exception_ptr failure;
  std::mutex lock;
  auto guarded = [&] {
    try {
      work(context);
    } catch (...) {
      const std::lock_guard<std::mutex> held(lock);
      failure = std::current_exception();
    }
  };
  pool.parallel([](void* f) { (*static_cast<decltype(guarded)*>(f))(); }, &guarded, threads, 0);
  if (failure) std::rethrow_exception(failure);
}

}  // namespace fullqr::cpu
