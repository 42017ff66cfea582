// The part of the CPU back end that is compiled once, for the baseline instruction set.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>

#include "kernels/tuning.h"

namespace fullqr::cpu {

using Run = void (*)(const Call&, TeamKind, int threads);

struct InstructionSet {
  const char* name;
  int vector_bytes;
  std::array<Run, dtype_count> linear;  // by Dtype
  std::array<Run, real_dtype_count> fit;
};

// Those that are built and that this processor has, widest first, up to a null pointer.
const InstructionSet* const* instruction_sets();

// A core's data cache at level 1 or 2.
extern const std::array<Index, 2> caches;
inline Index cache_bytes(int level) { return caches[level - 1]; }

// Asks for huge pages under a large buffer that is about to be filled. Its page faults can
// otherwise cost more than the arithmetic.
void advise_huge_pages(void* data, std::size_t bytes);

// Memory for one run of a kernel on one thread, aligned for any pack. The thread keeps a
// bounded amount for its next run, so that it does not fault the same pages in again.
class Workspace {
 public:
  Workspace() = default;
  Workspace(const Workspace&) = delete;
  Workspace& operator=(const Workspace&) = delete;
  ~Workspace();
  void* allocate(Index bytes);

 private:
  Index kept_ = 0, wanted_ = 0;
};

// The calling thread's buffer for a packed block, valid until its next call.
void* scratch(std::size_t bytes);

// Hands out the problems [0, size) in chunks. Each thread starts on a share of its own, whose data
// it may still have in its cache from the last call, and then helps the others.
class Queue {
 public:
  Queue(Index size, Index chunk, int threads);
  bool take(Index& begin, Index& end);
  Index share() const { return shares_[count_ - 1].end / count_; }

 private:
  struct alignas(64) Share {
    Index next, end;
  } shares_[most_shares];
  Index chunk_;
  int count_;
};

// The addresses of `openmp_names` in the OpenMP runtime that torch has loaded. GNU's, LLVM's and
// Intel's all have them. One that we linked might be another, whose threads would spin beside
// torch's.
constexpr std::array openmp_names{"GOMP_parallel", "omp_get_thread_num", "omp_in_parallel"};
void use_pool(const std::array<std::uintptr_t, openmp_names.size()>& addresses);

// Has `poll` called on the thread with this pthread_t, about ten times a second while it runs a
// kernel. What `poll` throws ends the call on all of its threads. It may run kernels itself.
void poll_on(std::uintptr_t thread, void (*poll)());

// Counts a thread's work, and now and then lets the call be ended by an exception. So `spend` must
// not be called inside `omp simd`, as in a team's `each`.
class Pace {
 public:
  // A unit of work is an entry that is visited, or about a vector of multiply-adds.
  __attribute__((always_inline)) void spend(Index work) {
    if (__builtin_expect((left_ -= work) < 0, false)) check();
  }

 private:
  __attribute__((cold)) void check();
  Index left_ = work_between_checks;
};

// Runs work(context) on up to `threads` threads, and rethrows what one of them throws. This is the
// only parallel region, since an exception that left one would end the process. The caller must
// have called torch.get_num_threads(), which gives a new thread torch's size of team.
void on_threads(int threads, void (*work)(const void*), const void* context);

template <class Work>
void on_threads(int threads, const Work& work) {
  on_threads(threads, [](const void* context) { (*static_cast<const Work*>(context))(); }, &work);
}

}  // namespace fullqr::cpu
