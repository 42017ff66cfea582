// Runs a grid on the host, with a real thread for each of a block's and real barriers.
#pragma once

#include <pthread.h>

#include <deque>
#include <stdexcept>
#include <thread>
#include <vector>

#include "cuda/thread.h"

namespace fullqr::cuda {

// One multiprocessor, so that a modest batch makes the teams stride. Device 0 has the shared memory
// of an A100; device 1 has so little that nearly every workspace goes to scratch memory.
constexpr Limits emulated_devices[] = {{1, 163 << 10}, {1, 4 << 10}};

class HostBlock {
 public:
  using Entry = void (*)(const Launch&, Index block, int thread, void* shared);

  // Shared memory starts as NaN, in a heap block of its exact size.
  HostBlock(Entry entry, const Launch& launch, Index block)
      : shared_(launch.plan.shared_bytes, 0xff) {
    for (auto& barrier : barriers_) pthread_barrier_init(&barrier, nullptr, launch.plan.threads);
    for (int thread = 0; thread < launch.plan.threads; ++thread) {
      threads_.emplace_back([=, &launch] {
        current_ = this;
        entry(launch, block, thread, shared_.data());
      });
    }
  }

  ~HostBlock() {
    for (auto& thread : threads_) thread.join();
    for (auto& barrier : barriers_) pthread_barrier_destroy(&barrier);
  }

  // With one barrier, ThreadSanitizer would order a fast thread's next phase before a slow
  // thread's, and miss races between the two.
  static void wait() { pthread_barrier_wait(&current_->barriers_[passed_++ % 2]); }

 private:
  static inline thread_local HostBlock* current_;
  static inline thread_local unsigned passed_;
  std::vector<unsigned char> shared_;
  pthread_barrier_t barriers_[2];
  std::vector<std::thread> threads_;
};

void host_barrier() { HostBlock::wait(); }

// Refuses what a GPU would. Blocks run two at a time, which shows a race between neighbours.
inline void run_grid(HostBlock::Entry entry, const Launch& launch, const Limits& limits) {
  const Plan& plan = launch.plan;
  if (plan.blocks < 1 || plan.threads < 1 || plan.threads > max_threads ||
      plan.shared_bytes > limits.shared_bytes) {
    throw std::runtime_error("invalid launch geometry");
  }
  std::deque<HostBlock> running;
  for (Index block = 0; block < plan.blocks; ++block) {
    if (running.size() == 2) running.pop_front();
    running.emplace_back(entry, launch, block);
  }
}

}  // namespace fullqr::cuda
