#include "cpu/runtime.h"

#include <pthread.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstring>
#include <exception>
#include <memory>
#include <mutex>
#include <new>
#include <utility>
#include <vector>

#define FULLQR_LINEAR(dtype) run_linear<Dtype::dtype>,
#define FULLQR_FIT(dtype) run_fit<Dtype::dtype>,
// Declares what cpu/instantiate.cpp and cpu/instantiate_fit.cpp define for one instruction set.
#define FULLQR_INSTRUCTION_SET(name, bytes)                                            \
  namespace fullqr::name {                                                             \
  template <Dtype>                                                                     \
  void run_linear(const Call&, TeamKind, int);                                         \
  template <Dtype>                                                                     \
  void run_fit(const Call&, TeamKind, int);                                            \
  const cpu::InstructionSet kernels{                                                   \
      #name, bytes, {FULLQR_DTYPES(FULLQR_LINEAR)}, {FULLQR_REAL_DTYPES(FULLQR_FIT)}}; \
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
constexpr Index retained_bytes = kept_workspace_bytes;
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

// What a thread's running kernel has allocated, and what it keeps for the next.
struct Memory {
  Block arena, scratch;
  Index next_arena_bytes = 0;
  std::vector<Block> overflow;
};
thread_local Memory memory;

// In the order of openmp_names.
struct Pool {
  void (*parallel)(void (*work)(void*), void* context, unsigned threads, unsigned flags);
  int (*thread)();
  int (*in_parallel)();
} pool{};

using Clock = std::chrono::steady_clock;

constexpr std::chrono::milliseconds poll_period{poll_milliseconds};

struct {
  std::uintptr_t thread;
  void (*poll)();
  Clock::time_point due;

  bool is_here() const { return poll && thread == (std::uintptr_t)pthread_self(); }
} poller{};

class Region;
thread_local Region* region = nullptr;

// Gives a variable another value until the end of the scope.
template <class T>
class Replaced {
 public:
  Replaced(T& variable, T value)
      : variable_(variable), before_(std::exchange(variable, std::move(value))) {}
  ~Replaced() { variable_ = std::move(before_); }

 private:
  T& variable_;
  T before_;
};

void poll_if_due() {
  if (Clock::now() < poller.due) return;
  // A kernel that the poll runs must leave the suspended one alone.
  const Replaced<Memory> own_memory(memory, {});
  const Replaced<Region*> no_region(region, nullptr);
  poller.due = Clock::now() + poll_period;
  poller.poll();
}

// What the threads of one parallel region share.
class Region {
 public:
  struct Abandoned {};

  Region(int threads, void (*work)(const void*), const void* context)
      : threads_(threads), work_(work), context_(context) {}

  void run() {
    // The whole team, as torch starts it: GNU's runtime ends the threads that a count leaves out.
    pool.parallel([](void* self) { static_cast<Region*>(self)->take_part(); }, this, 0, 0);
    if (failure_) std::rethrow_exception(failure_);
  }

  bool has_failed() const { return failed_; }

 private:
  void take_part() {
    const int thread = pool.thread();
    if (thread >= threads_) return;
    const Replaced<Region*> inside(region, this);
    if (thread == 0) {
      return guarded([&] {
        work_(context_);
        if (poller.is_here()) poll_while_helped();
      });
    }
    ++helpers_;
    guarded([&] { work_(context_); });
    if (--helpers_ == 0) {
      const std::lock_guard<std::mutex> held(lock_);
      done_.notify_one();
    }
  }

  template <class F>
  void guarded(F f) {
    try {
      f();
    } catch (const Abandoned&) {
    } catch (...) {
      // The poller's exception wins, so that an interrupt is never lost.
      const std::lock_guard<std::mutex> held(lock_);
      if (!failed_.exchange(true) || pool.thread() == 0) failure_ = std::current_exception();
    }
  }

  // The runtime's own barrier would not poll while another thread has a long problem.
  void poll_while_helped() {
    const auto is_done = [&] { return helpers_ == 0; };
    const auto tired = Clock::now() + std::chrono::microseconds{spin_microseconds};
    while (Clock::now() < tired) {
      if (is_done()) return;
    }
    for (;; poll_if_due()) {
      std::unique_lock<std::mutex> held(lock_);
      if (done_.wait_for(held, poll_period, is_done)) return;
    }
  }

  const int threads_;
  void (*const work_)(const void*);
  const void* const context_;
  std::atomic<int> helpers_{0};  // that are at work
  std::atomic<bool> failed_{false};
  std::exception_ptr failure_;
  std::mutex lock_;
  std::condition_variable done_;
};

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
  std::array<Index, 2> sizes{usual_first_cache, usual_second_cache};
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

Workspace::~Workspace() {
  memory.overflow.clear();
  memory.next_arena_bytes = std::min(wanted_, retained_bytes);
}

void* Workspace::allocate(Index bytes) {
  auto& [arena, scratch, next_arena_bytes, overflow] = memory;
  const Index padded = (bytes + alignment - 1) / alignment * alignment;
  if (wanted_ == 0 && next_arena_bytes > 0) arena.reserve(next_arena_bytes);
  wanted_ += padded;
  if (kept_ + padded > arena.bytes) return overflow.emplace_back().reserve(bytes);
  return static_cast<char*>(arena.data.get()) + std::exchange(kept_, kept_ + padded);
}

void* scratch(std::size_t bytes) { return memory.scratch.reserve(static_cast<Index>(bytes)); }

Queue::Queue(Index size, Index chunk, int threads)
    : chunk_(chunk), count_(std::min(threads, most_shares)) {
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

void use_pool(const std::array<std::uintptr_t, openmp_names.size()>& addresses) {
  static_assert(sizeof pool == sizeof addresses);
  std::memcpy(&pool, addresses.data(), sizeof pool);
}

void poll_on(std::uintptr_t thread, void (*poll)()) { poller = {thread, poll, {}}; }

void Pace::check() {
  left_ = work_between_checks;
  if (region && region->has_failed()) throw Region::Abandoned{};
  if (poller.is_here()) poll_if_due();
}

void on_threads(int threads, void (*work)(const void*), const void* context) {
  if (threads == 1 || !pool.parallel || pool.in_parallel()) return work(context);
  Region(threads, work, context).run();
}

}  // namespace fullqr::cpu
