// Lets g++ compile the unchanged kernels, and runs a launch one block at a time with one fiber a
// thread. Fibers switch only at barriers and shuffles. x86-64 only.
#pragma once

#include <math.h>

#include <algorithm>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <tuple>
#include <vector>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/common_interface_defs.h>
#endif
#ifdef __SANITIZE_THREAD__
#include <sanitizer/tsan_interface.h>
#define ON_TSAN(call) call
#else
#define ON_TSAN(call)
#endif

#include "launch.h"

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(threads, blocks)
#define __shared__ __attribute__((section("standin_shared"))) static
#define DYNAMIC_SHARED(name) float* const name = standin::dynamic_shared
// The scheduler's own bookkeeping is no kernel's race.
#define UNWATCHED __attribute__((no_sanitize("thread", "address"), noinline))

extern "C" char __start_standin_shared[], __stop_standin_shared[];
__attribute__((section("standin_shared"), used)) static float never_an_empty_section;

extern "C" void standin_switch(void** save, void* next);
asm(R"(.text
.hidden standin_switch
.globl standin_switch
standin_switch:
  push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15
  mov %rsp, (%rdi)
  mov %rsi, %rsp
  pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp
  pop %rcx
  jmp *%rcx
)");

namespace standin {

struct Index {
  unsigned x, y, z;
};
enum State { kReady, kAtBarrier, kAtShuffle, kDone };
constexpr int kMaxThreads = 256, kWarp = 32;
constexpr size_t kStackSize = 1 << 16;

struct Fiber {
  void* stack_pointer;
  State state;
  int line, lane_mask;  // of the barrier or shuffle that it waits at
  float value, received;
  void* watcher;
};

static Fiber fibers[kMaxThreads];
// The odd length spreads the stacks' tops over the cache.
alignas(64) static char stacks[kMaxThreads][kStackSize + 192];
static void *scheduler, *scheduler_watcher;
static const void* scheduler_stack;
static size_t scheduler_stack_size;
static int running, barrier_count;
static bool any_vote;
static Index block_index;
static float* dynamic_shared;
static std::function<void()> body;
static char block_start, block_end, barriers[2];  // addresses that ThreadSanitizer orders by

UNWATCHED inline Index thread_index() { return {unsigned(running), 0, 0}; }

UNWATCHED inline void wait_as(State state, int line) {
  Fiber& fiber = fibers[running];
  fiber.state = state;
  fiber.line = line;
  ON_TSAN(__tsan_switch_to_fiber(scheduler_watcher, __tsan_switch_to_fiber_no_sync));
#ifdef __SANITIZE_ADDRESS__
  __sanitizer_start_switch_fiber(nullptr, scheduler_stack, scheduler_stack_size);
#endif
  standin_switch(&fiber.stack_pointer, scheduler);
#ifdef __SANITIZE_ADDRESS__
  __sanitizer_finish_switch_fiber(nullptr, &scheduler_stack, &scheduler_stack_size);
#endif
}

UNWATCHED inline void fiber_main() {
#ifdef __SANITIZE_ADDRESS__
  __sanitizer_finish_switch_fiber(nullptr, &scheduler_stack, &scheduler_stack_size);
#endif
  for (;;) {  // a fiber lives on from block to block
    ON_TSAN(__tsan_acquire(&block_start));
    body();
    ON_TSAN(__tsan_release(&block_end));
    wait_as(kDone, 0);
  }
}

UNWATCHED inline void resume(int thread) {
  running = thread;
  ON_TSAN(__tsan_switch_to_fiber(fibers[thread].watcher, __tsan_switch_to_fiber_no_sync));
#ifdef __SANITIZE_ADDRESS__
  __sanitizer_start_switch_fiber(nullptr, stacks[thread], kStackSize);
#endif
  standin_switch(&scheduler, fibers[thread].stack_pointer);
#ifdef __SANITIZE_ADDRESS__
  __sanitizer_finish_switch_fiber(nullptr, nullptr, nullptr);
#endif
}

UNWATCHED inline void restart(int thread) {
  void** top = reinterpret_cast<void**>(stacks[thread] + kStackSize);
  top[-2] = reinterpret_cast<void*>(fiber_main);  // below it, room for the six saved registers
  fibers[thread].stack_pointer = top - 8;
  ON_TSAN(fibers[thread].watcher = __tsan_create_fiber(0));
}

UNWATCHED inline bool barrier(bool vote, int line) {
  [[maybe_unused]] char* order = &barriers[barrier_count % 2];
  fibers[running].value = vote;
  ON_TSAN(__tsan_release(order));
  wait_as(kAtBarrier, line);
  ON_TSAN(__tsan_acquire(order));
  return any_vote;
}

// As on the device, a shuffle orders no memory.
UNWATCHED inline float shuffle_xor(float value, int lane_mask, int line) {
  fibers[running].value = value;
  fibers[running].lane_mask = lane_mask;
  wait_as(kAtShuffle, line);
  return fibers[running].received;
}

UNWATCHED inline bool all_like_first(const Fiber* first, int count) {
  for (int i = 1; i < count; ++i) {
    if (first[i].state != first->state || first[i].line != first->line) return false;
  }
  return true;
}

// Runs a warp to its next barrier. False if only some of its threads came to a shuffle.
UNWATCHED inline bool run_warp(int first, bool reversed) {
  Fiber* warp = fibers + first;
  for (;;) {
    bool shuffling = false;
    for (int i = 0; i < kWarp; ++i) {
      const int lane = reversed ? kWarp - 1 - i : i;
      resume(first + lane);
      shuffling |= warp[lane].state == kAtShuffle;
    }
    if (!shuffling) return true;
    if (!all_like_first(warp, kWarp)) return false;
    for (int i = 0; i < kWarp; ++i) warp[i].received = warp[i ^ warp[i].lane_mask].value;
  }
}

// False if the threads did not all meet at the same barriers.
UNWATCHED inline bool run_block(int threads, bool reversed) {
  for (;; ++barrier_count) {
    for (int first = 0; first < threads; first += kWarp) {
      if (!run_warp(reversed ? threads - kWarp - first : first, reversed)) return false;
    }
    if (!all_like_first(fibers, threads)) return false;
    if (fibers[0].state == kDone) return true;
    any_vote = false;
    for (int i = 0; i < threads; ++i) any_vote |= fibers[i].value != 0;
  }
}

// All ones is a NaN. Byte by byte, since AddressSanitizer's guards lie between the arrays.
UNWATCHED inline void poison_shared_memory() {
  for (volatile char* byte = __start_standin_shared; byte != __stop_standin_shared;) *byte++ = -1;
}

inline Status run_grid(const Launch& launch) {
  static bool started = false;
  if (launch.threads > kMaxThreads || launch.threads % kWarp) return kBadArguments;
  for (int thread = 0; !started && thread < kMaxThreads; ++thread) restart(thread);
  ON_TSAN(scheduler_watcher = __tsan_get_current_fiber());
  std::vector<float> shared(launch.shared_bytes / sizeof(float));
  dynamic_shared = shared.data();
  const unsigned blocks = launch.grid[0] * launch.grid[1] * launch.grid[2];
  started = true;
  barrier_count = 0;
  for (unsigned i = 0; started && i < blocks; ++i) {
    const unsigned block = launch.reversed ? blocks - 1 - i : i;
    block_index = {block % launch.grid[0], block / launch.grid[0] % launch.grid[1],
                   block / launch.grid[0] / launch.grid[1]};
    poison_shared_memory();
    std::fill(shared.begin(), shared.end(), NAN);
    ON_TSAN(__tsan_release(&block_start));
    started = run_block(launch.threads, launch.reversed);
    ON_TSAN(__tsan_acquire(&block_end));
  }
  *launch.barriers = barrier_count;
  return started ? kOk : kDivergent;
}

// Reads the packed arguments by the kernel's own signature, and checks that they fill it exactly.
template <class... Arguments>
Status run(void (*kernel)(Arguments...), const Launch& launch) {
  std::tuple<Arguments...> arguments;
  size_t offset = 0;
  auto read = [&](auto& argument) {
    const size_t size = sizeof argument, unit = alignof(decltype(argument));
    offset = (offset + unit - 1) / unit * unit + size;
    if (offset <= launch.size) std::memcpy(&argument, launch.arguments + offset - size, size);
  };
  std::apply([&](auto&... each) { (read(each), ...); }, arguments);
  if (offset != launch.size) return kBadArguments;
  body = [&] { std::apply(kernel, arguments); };
  return run_grid(launch);
}

}  // namespace standin

#define threadIdx (standin::thread_index())
#define blockIdx (standin::block_index)
#define atomicAdd(address, value) __atomic_fetch_add(address, value, __ATOMIC_RELAXED)
#define __popc __builtin_popcount
#define __syncthreads() standin::barrier(false, __LINE__)
#define __syncthreads_or(vote) standin::barrier(vote, __LINE__)
#define __shfl_xor_sync(mask, value, lanes) standin::shuffle_xor(value, lanes, __LINE__)
#define STANDIN_EXPORT(kernel) \
  extern "C" Status standin_##kernel(const Launch* launch) { return standin::run(kernel, *launch); }
