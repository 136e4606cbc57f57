// The standard locks, or ones that do nothing where there are no threads, as in a browser's worker.
#pragma once

#include <condition_variable>
#include <mutex>

namespace tdnet {

#if defined(__wasm__) && !defined(__wasm_atomics__)
struct Mutex {
  void lock() {}
  void unlock() {}
};

struct Condition {
  void notify_all() {}
  void wait(std::unique_lock<Mutex>&) { __builtin_trap(); }  // a lone thread has none to wait for
};
#else
using Mutex = std::mutex;
using Condition = std::condition_variable;
#endif

}  // namespace tdnet
