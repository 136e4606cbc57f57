// What the shared headers need of a CPU. tdnet_kernels/cuda/coder_base.cu is its twin.
#pragma once

#include <cstddef>
#include <cstdint>
#include <stdexcept>

#include "../simd/inline.h"
#include "format.h"

namespace tdnet {

struct DamagedStream : std::runtime_error {
  using std::runtime_error::runtime_error;
};

inline constexpr const char* kFaultTexts[kFaults] = {"",
                                                     "a tile has bytes after its last symbol",
                                                     "a number in a tile is too long",
                                                     "a symbol in a tile is out of range",
                                                     "a factor in a tile is out of range",
                                                     "a chunk range in a tile is too large",
                                                     "a sketch's scale is out of range"};

[[noreturn]] __attribute__((noinline, cold)) inline void refuse_stream(const char* fault) {
  throw DamagedStream(fault);
}

[[noreturn]] __attribute__((noinline, cold)) inline void refuse_stream(Fault fault) {
  refuse_stream(kFaultTexts[fault]);
}

// 32-bit values held in 64 bits: a store to a State then cannot alias them, and they stay in
// registers from one symbol to the next.
using Register = uint64_t;

// `chance` is in 2^-32, and only its top 16 bits count.
TDNET_INLINE Register share_of(Register range, uint32_t chance) {
  return range * (Register{chance} >> 16) >> 16;
}

}  // namespace tdnet
