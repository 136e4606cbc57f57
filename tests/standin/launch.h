// What the stand-in driver hands to the CPU build of a kernel.
#pragma once

#include <cstddef>

enum Status { kOk, kBadArguments, kDivergent };

struct Launch {
  unsigned grid[3];
  unsigned threads, shared_bytes;
  bool reversed;  // run blocks and threads from last to first
  const char* arguments;
  size_t size;
  long* barriers;  // gets how many the blocks passed, which measures their serial work
};
