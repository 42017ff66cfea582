// A thread of execution that runs only when it is switched to. To ThreadSanitizer it is a thread of
// its own, and a switch orders nothing.
#pragma once

#include <sys/mman.h>
#include <ucontext.h>

#include <cstddef>
#include <new>

#ifdef __SANITIZE_THREAD__
#include <sanitizer/tsan_interface.h>
#endif
#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#endif

// For the emulator's own bookkeeping, which all fibers touch.
#define UNWATCHED __attribute__((no_sanitize("thread", "address"), noinline))

// Everything before a release happens before everything after a later acquire of that address.
#ifdef __SANITIZE_THREAD__
inline void release(void* address) { __tsan_release(address); }
inline void acquire(void* address) { __tsan_acquire(address); }
#else
inline void release(void*) {}
inline void acquire(void*) {}
#endif

class Fiber {
 public:
  UNWATCHED Fiber() {
    stack_ = mmap(nullptr, stack_bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (stack_ == MAP_FAILED) throw std::bad_alloc();
    getcontext(&own_);
#ifdef __SANITIZE_THREAD__
    watched_ = __tsan_create_fiber(0);
#endif
  }
  Fiber(const Fiber&) = delete;

  UNWATCHED ~Fiber() {
#ifdef __SANITIZE_THREAD__
    __tsan_destroy_fiber(watched_);
#endif
#ifdef __SANITIZE_ADDRESS__
    ASAN_UNPOISON_MEMORY_REGION(stack_, stack_bytes);
#endif
    munmap(stack_, stack_bytes);
  }

  // The next `resume` enters `body`, which must never return.
  UNWATCHED void restart(void (*body)()) {
    own_.uc_stack = {stack_, 0, stack_bytes};
    makecontext(&own_, body, 0);
  }

  UNWATCHED void resume() {
#ifdef __SANITIZE_THREAD__
    watched_caller_ = __tsan_get_current_fiber();
    __tsan_switch_to_fiber(watched_, __tsan_switch_to_fiber_no_sync);
#endif
    swapcontext(&caller_, &own_);
  }

  UNWATCHED void suspend() {
#ifdef __SANITIZE_THREAD__
    __tsan_switch_to_fiber(watched_caller_, __tsan_switch_to_fiber_no_sync);
#endif
    swapcontext(&own_, &caller_);
  }

 private:
  static constexpr std::size_t stack_bytes = 128 << 10;
  ucontext_t own_, caller_;
  void* stack_;
  [[maybe_unused]] void *watched_, *watched_caller_;
};
