// Lets g++ compile the unchanged kernels, and runs a launch one block at a time with one fiber a
// thread. Fibers switch only at barriers and shuffles. x86-64 only.
#pragma once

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

#include "intrinsics.h"
#include "launch.h"

#define __global__
#define __device__
#define __forceinline__ inline
#define __noinline__
#define __align__(bytes) __attribute__((aligned(bytes)))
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
enum State { kReady, kAtBarrier, kAtExchange, kDone };
constexpr int kMaxThreads = 1024, kWarp = 32;
constexpr size_t kStackSize = 1 << 16;

struct Fiber {
  void* stack_pointer;
  State state;
  int line;  // of the barrier or exchange that it waits at
  uint64_t value;
  int warp_barriers, products;  // how many it has passed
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
static Index block_index, block_size, grid_size;
static uint64_t exchanged[kWarp];  // by the warp that is running
static float* dynamic_shared;
static std::function<void()> body;
// Addresses that ThreadSanitizer orders by.
static char block_start, block_end, barriers[2], warp_barriers[kMaxThreads / kWarp][2];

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
  fibers[thread].warp_barriers = fibers[thread].products = 0;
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

// All 32 threads of the warp must take part. As on the device, this orders no memory.
UNWATCHED inline void exchange(uint64_t value, int line) {
  fibers[running].value = value;
  wait_as(kAtExchange, line);
}

UNWATCHED inline uint64_t given_by(int lane) { return exchanged[lane]; }

UNWATCHED inline void warp_barrier(int line) {
  [[maybe_unused]] char* order =
      &warp_barriers[running / kWarp][fibers[running].warp_barriers++ % 2];
  ON_TSAN(__tsan_release(order));
  wait_as(kAtExchange, line);
  ON_TSAN(__tsan_acquire(order));
}

inline int lane() { return thread_index().x % kWarp; }

// A thread whose source is outside the warp keeps its own value.
template <class Value>
Value shuffle(Value value, int source, int line) {
  static_assert(sizeof value == 4 || sizeof value == 8);
  uint64_t bits = 0;
  std::memcpy(&bits, &value, sizeof value);
  exchange(bits, line);
  if (source >= 0 && source < kWarp) bits = given_by(source);
  std::memcpy(&value, &bits, sizeof value);
  return value;
}

UNWATCHED inline unsigned ballot(bool vote, int line) {
  exchange(vote, line);
  unsigned votes = 0;
  for (int i = 0; i < kWarp; ++i) votes |= unsigned(exchanged[i]) << i;
  return votes;
}

// mma.m16n8k8 on tf32, which ignores the 13 lowest bits of a float. Lane 4g + t holds, in order,
// A[g][t], A[g + 8][t], A[g][t + 4] and A[g + 8][t + 4]; B[t][g] and B[t + 4][g]; and C[g][2t],
// C[g][2t + 1], C[g + 8][2t] and C[g + 8][2t + 1].
UNWATCHED inline void tensor_product(float* const (&sums)[4], const unsigned (&given)[6], int line) {
  static float held[2][kWarp][6];  // a lane may give its next before the others have read this
  float(*const all)[6] = held[fibers[running].products++ % 2];
  const int own = running % kWarp;
  for (int i = 0; i < 6; ++i) all[own][i] = __builtin_bit_cast(float, given[i] & ~0x1FFFu);
  wait_as(kAtExchange, line);
  for (int n = 0; n < 4; ++n) {
    const float(*a)[6] = all + own / 4 * 4, (*b)[6] = all + 4 * (own % 4 * 2 + n % 2);
    float sum = *sums[n];
    for (int t = 0; t < 4; ++t) sum += a[t][n / 2] * b[t][4] + a[t][2 + n / 2] * b[t][5];
    *sums[n] = sum;
  }
}

UNWATCHED inline bool all_like_first(const Fiber* first, int count) {
  for (int i = 1; i < count; ++i) {
    if (first[i].state != first->state || first[i].line != first->line) return false;
  }
  return true;
}

// Runs a warp to its next barrier. False if only some of its threads came to an exchange.
UNWATCHED inline bool run_warp(int first, bool reversed) {
  Fiber* warp = fibers + first;
  for (;;) {
    bool exchanging = false;
    for (int i = 0; i < kWarp; ++i) {
      const int lane = reversed ? kWarp - 1 - i : i;
      resume(first + lane);
      exchanging |= warp[lane].state == kAtExchange;
    }
    if (!exchanging) return true;
    if (!all_like_first(warp, kWarp)) return false;
    for (int i = 0; i < kWarp; ++i) exchanged[i] = warp[i].value;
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
  static unsigned started = 0;  // fibers
  if (launch.threads > kMaxThreads || launch.threads % kWarp) return kBadArguments;
  while (started < launch.threads) restart(started++);
  ON_TSAN(scheduler_watcher = __tsan_get_current_fiber());
  std::vector<float> shared(launch.shared_bytes / sizeof(float));
  dynamic_shared = shared.data();
  const unsigned blocks = launch.grid[0] * launch.grid[1] * launch.grid[2];
  grid_size = {launch.grid[0], launch.grid[1], launch.grid[2]};
  block_size = {launch.threads, 1, 1};
  barrier_count = 0;
  for (unsigned i = 0; started && i < blocks; ++i) {
    const unsigned block = launch.reversed ? blocks - 1 - i : i;
    block_index = {block % launch.grid[0], block / launch.grid[0] % launch.grid[1],
                   block / launch.grid[0] / launch.grid[1]};
    poison_shared_memory();
    std::fill(shared.begin(), shared.end(), NAN);
    ON_TSAN(__tsan_release(&block_start));
    if (!run_block(launch.threads, launch.reversed)) started = 0;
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
#define blockDim (standin::block_size)
#define gridDim (standin::grid_size)
#define __syncthreads() standin::barrier(false, __LINE__)
#define __syncthreads_or(vote) standin::barrier(vote, __LINE__)
#define __syncwarp() standin::warp_barrier(__LINE__)
#define __ballot_sync(mask, vote) standin::ballot(vote, __LINE__)
#define __any_sync(mask, vote) (standin::ballot(vote, __LINE__) != 0)
#define __all_sync(mask, vote) (standin::ballot(vote, __LINE__) == ~0u)
#define __shfl_sync(mask, value, from) standin::shuffle(value, (from) & 31, __LINE__)
#define __shfl_xor_sync(mask, value, by) standin::shuffle(value, standin::lane() ^ (by), __LINE__)
#define __shfl_up_sync(mask, value, by) standin::shuffle(value, standin::lane() - (by), __LINE__)
#define __shfl_down_sync(mask, value, by) standin::shuffle(value, standin::lane() + (by), __LINE__)
#define TENSOR_PRODUCT(c0, c1, c2, c3, ...) \
  standin::tensor_product({&c0, &c1, &c2, &c3}, {__VA_ARGS__}, __LINE__)
#define STANDIN_EXPORT(kernel) \
  extern "C" Status standin_##kernel(const Launch* launch) { return standin::run(kernel, *launch); }
