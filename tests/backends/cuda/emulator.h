// Runs a grid on the host. Each thread is a fiber, which runs until a barrier or a shuffle holds
// it.
#pragma once

#include <deque>
#include <stdexcept>
#include <vector>

#include "cuda/thread.h"
#include "fiber.h"

namespace fullqr::cuda {

// One multiprocessor, so that a modest batch makes the teams stride. Device 0 has the shared memory
// of an A100; device 1 has so little that nearly every workspace goes to scratch memory.
constexpr Limits emulated_devices[] = {{1, 163 << 10}, {1, 4 << 10}};

class HostBlock {
 public:
  using Entry = void (*)(const Launch&, Index block, int thread, void* shared);

  // Shared memory starts as NaN, in a heap block of its exact size.
  HostBlock(Entry entry, const Launch& launch, Index block)
      : entry_(entry),
        launch_(launch),
        block_(block),
        memory_(launch.plan.shared_bytes, 0xff),
        shared_(memory_.data()) {
    // Fibers are costly to make under ThreadSanitizer. Neighbouring blocks must not share them.
    static thread_local std::deque<Fiber> pools[2];
    std::deque<Fiber>& fibers = pools[block % 2];
    fibers.resize(max<std::size_t>(fibers.size(), launch.plan.threads));
    for (int t = 0; t < launch.plan.threads; ++t) {
      fibers[t].restart(body);
      threads_[t].fiber = &fibers[t];
    }
    release(&begun_);
  }

  ~HostBlock() { acquire(&ended_); }

  UNWATCHED void run() {
    current_ = this;
    for (int left = launch_.plan.threads; left > 0;) {
      bool moved = false;
      for (running_ = 0; running_ < launch_.plan.threads; ++running_) {
        const Thread& thread = threads_[running_];
        if (thread.done || (thread.meeting && thread.meeting->round == thread.round)) continue;
        thread.fiber->resume();
        left -= thread.done;
        moved = true;
      }
      if (!moved) throw std::runtime_error("the threads of a team wait at different places");
    }
  }

  // With one address, ThreadSanitizer would order a fast thread's next phase before a slow
  // thread's, and miss races between the two.
  UNWATCHED static void barrier(int count) {
    Meeting& meeting = current_->meeting(count, true);
    void* address = &meeting.addresses[meeting.round % 2];
    release(address);
    current_->meet(meeting, count);
    acquire(address);
  }

  UNWATCHED static double shuffle(double x, int source, int count) {
    HostBlock& block = *current_;
    Meeting& meeting = block.meeting(count, false);
    const int own = block.running_, side = meeting.round % 2;
    block.threads_[own].offered[side] = x;
    block.meet(meeting, count);
    return block.threads_[own / count * count + source].offered[side];
  }

 private:
  struct Meeting {
    int arrived;
    unsigned round;
    long addresses[2];
  };
  struct Thread {
    Fiber* fiber;
    const Meeting* meeting;  // at which it last waited, in this round
    unsigned round;
    bool done;
    double offered[2];
  };

  UNWATCHED static void body() {
    HostBlock& block = *current_;
    const int own = block.running_;
    acquire(&block.begun_);
    block.entry_(block.launch_, block.block_, own, block.shared_);
    release(&block.ended_);
    block.threads_[own].done = true;
    block.threads_[own].fiber->suspend();
  }

  UNWATCHED Meeting& meeting(int count, bool is_barrier) {
    return meetings_[running_ / count][is_barrier];
  }

  UNWATCHED void meet(Meeting& meeting, int count) {
    Thread& thread = threads_[running_];
    thread.meeting = &meeting;
    thread.round = meeting.round;
    if (++meeting.arrived < count) return thread.fiber->suspend();
    meeting.arrived = 0;
    ++meeting.round;
  }

  static inline thread_local HostBlock* current_;
  Entry entry_;
  const Launch& launch_;
  Index block_;
  std::vector<unsigned char> memory_;
  void* shared_;
  Thread threads_[max_threads] = {};
  Meeting meetings_[max_threads][2] = {};
  int running_ = 0;
  long begun_ = 0, ended_ = 0;
};

void host_barrier(int count) { HostBlock::barrier(count); }
double host_shuffle(double x, int source, int count) {
  return HostBlock::shuffle(x, source, count);
}

// Refuses what a GPU would. Nothing orders a block after the one before it, which shows a race
// between neighbours.
inline void run_grid(HostBlock::Entry entry, const Launch& launch, const Limits& limits) {
  const Plan& plan = launch.plan;
  if (plan.blocks < 1 || plan.threads < 1 || plan.threads > max_threads ||
      plan.shared_bytes > limits.shared_bytes) {
    throw std::runtime_error("invalid launch geometry");
  }
  std::deque<HostBlock> running;
  for (Index block = 0; block < plan.blocks; ++block) {
    if (running.size() == 2) running.pop_front();
    running.emplace_back(entry, launch, block).run();
  }
}

}  // namespace fullqr::cuda
