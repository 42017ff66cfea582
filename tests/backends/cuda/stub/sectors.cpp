// Takes the place of ThreadSanitizer's runtime, to which the emulator reports every access, and
// counts the sectors of global memory that one block asks for. compile.py drives it.

#include <cstdint>
#include <deque>
#include <map>
#include <set>
#include <tuple>
#include <vector>

#include "cuda/device.h"

namespace {

using Address = std::uintptr_t;
constexpr Address sector_bytes = 32;

struct Thread {
  int warp = 0, barriers = 0;
  std::map<void*, int> executions;  // of each instruction, since the last barrier
};

struct Region {
  Address begin, end;
  bool is_operand;
};

struct Trace {
  std::vector<Region> global;
  // A request is the n-th execution of an instruction by the threads of a warp after a barrier.
  std::set<std::tuple<int, int, void*, int, Address>> requested;
  std::set<Address> needed;
} trace;
std::deque<Thread> threads;
Thread* running;

void access(void* place, Address bytes, void* instruction) {
  const auto address = reinterpret_cast<Address>(place);
  for (const Region& region : trace.global) {
    if (!running || address < region.begin || address >= region.end) continue;
    const int execution = running->executions[instruction]++;
    for (Address s = address / sector_bytes; s * sector_bytes < address + bytes; ++s) {
      trace.requested.emplace(running->warp, running->barriers, instruction, execution, s);
      if (region.is_operand) trace.needed.insert(s);
    }
    return;
  }
}

}  // namespace

#pragma GCC visibility push(default)
extern "C" {

void forget() {
  trace = {};
  for (Thread& thread : threads) thread.barriers = 0;
}
void watch(Address begin, Address bytes, bool is_operand) {
  trace.global.push_back({begin, begin + bytes, is_operand});
}
int requested_sectors() { return trace.requested.size(); }
int needed_sectors() { return trace.needed.size(); }

#pragma GCC visibility pop

#define ACCESS(name, bytes) \
  void __tsan_##name##bytes(void* place) { access(place, bytes, __builtin_return_address(0)); }
#define ACCESSES(name)                                     \
  ACCESS(name, 1)                                          \
  ACCESS(name, 2)                                          \
  ACCESS(name, 4)                                          \
  ACCESS(name, 8)                                          \
  ACCESS(name, 16)                                         \
  void __tsan_##name##_range(void* place, Address bytes) { \
    access(place, bytes, __builtin_return_address(0));     \
  }
ACCESSES(read)
ACCESSES(write)

// The emulator creates a block's threads in order.
void* __tsan_create_fiber(unsigned) {
  const int index = threads.size();
  return &threads.emplace_back(Thread{index / fullqr::cuda::warp_threads, 0, {}});
}
void* __tsan_get_current_fiber() { return running; }
void __tsan_switch_to_fiber(void* fiber, unsigned) { running = static_cast<Thread*>(fiber); }
void __tsan_acquire(void*) {
  if (!running) return;
  ++running->barriers;
  running->executions.clear();
}

void __tsan_init() {}
void __tsan_func_entry(void*) {}
void __tsan_func_exit() {}
void __tsan_vptr_update(void*, void*) {}
void __tsan_release(void*) {}
void __tsan_destroy_fiber(void*) {}
void __tsan_atomic8_store(volatile char* place, char value, int) { *place = value; }

}  // extern "C"
