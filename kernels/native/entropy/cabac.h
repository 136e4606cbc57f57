// The binary arithmetic coder. docs/format.md is its specification.
//
// Encoder, Decoder, Trace, DryRun and Meter share one interface: each call takes the value to write
// and returns the value coded. The syntax of a tile is therefore written once, as templates over
// the coder. `even_bit` is `bit` for a decision that a processor cannot guess.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <stdexcept>
#include <vector>

#include "../simd/inline.h"

namespace tdnet {

struct DamagedStream : std::runtime_error {
  using std::runtime_error::runtime_error;
};

[[noreturn]] __attribute__((noinline, cold)) inline void refuse_stream(const char* fault) {
  throw DamagedStream(fault);
}

// The chance of a zero bit, in 2^-32. Only the top 16 bits split the range.
using State = uint32_t;
constexpr State kEvenOdds = 1u << 31;
constexpr uint32_t kRangeFloor = 1u << 24;

// 32-bit values held in 64 bits: a store to a State then cannot alias them, and they stay in
// registers from one symbol to the next.
using Register = uint64_t;

TDNET_INLINE Register split(Register range, State state) {
  return range * std::max(state >> 16, 1u) >> 16;
}

template <int Rate>
TDNET_INLINE void adapt(State& state, bool bit) {
  state = bit ? state - (state >> Rate) : state + (~state >> Rate);
}

class Encoder {
 public:
  static constexpr bool kReads = false;

  template <int Rate>
  TDNET_INLINE bool bit(State& state, bool value) {
    put(split(range_, state), value);
    adapt<Rate>(state, value);
    return value;
  }

  template <int Rate>
  bool even_bit(State& state, bool value) {
    return bit<Rate>(state, value);
  }

  bool bypass(bool value) {
    put(range_ >> 1, value);
    return value;
  }

  // How many bytes a decoder has read when it comes to this point.
  size_t bytes_needed() const { return bytes_.size() + 4; }

  // The decoder reads zeros past the end, so the stream stops at the roundest number in range.
  std::vector<uint8_t> finish() {
    low_ += kRangeFloor - 1;
    carry();
    bytes_.push_back(static_cast<uint8_t>(low_ >> 24));
    while (!bytes_.empty() && bytes_.back() == 0) bytes_.pop_back();
    return std::move(bytes_);
  }

 private:
  TDNET_INLINE void put(Register zero_share, bool value) {
    if (value) {
      low_ += zero_share;
      range_ -= zero_share;
      carry();
    } else {
      range_ = zero_share;
    }
    while (range_ < kRangeFloor) {
      bytes_.push_back(static_cast<uint8_t>(low_ >> 24));
      low_ = (low_ << 8) & 0xFFFFFFFFu;
      range_ <<= 8;
    }
  }

  void carry() {
    if (!(low_ >> 32)) return;
    low_ &= 0xFFFFFFFFu;
    for (auto byte = bytes_.rbegin(); byte != bytes_.rend() && ++*byte == 0; ++byte) {
    }
  }

  Register low_ = 0;
  Register range_ = 0xFFFFFFFFu;
  std::vector<uint8_t> bytes_;
};

class Decoder {
 public:
  static constexpr bool kReads = true;

  Decoder(const uint8_t* data, size_t size) : next_(data), end_(data + size) {
    for (int i = 0; i < 4; ++i) shift_in();
  }

  template <int Rate>
  TDNET_INLINE bool bit(State& state, bool) {
    Register zero_share = range_ * (Register{state} >> 16) >> 16;  // `split`, or else zero
    if (__builtin_expect(offset_ < zero_share, true)) return take_zero<Rate>(state, zero_share);
    if (__builtin_expect(zero_share == 0, false)) {
      zero_share = split(range_, state);
      if (offset_ < zero_share) return take_zero<Rate>(state, zero_share);
    }
    offset_ -= zero_share;
    range_ -= zero_share;
    adapt<Rate>(state, true);
    refill();
    return true;
  }

  template <int Rate>
  TDNET_INLINE bool even_bit(State& state, bool) {
    const Register ones = get_without_branch(split(range_, state));
    state += static_cast<State>((~state >> Rate & ~ones) - (state >> Rate & ones));
    return ones != 0;
  }

  TDNET_INLINE bool bypass(bool) { return get_without_branch(range_ >> 1) != 0; }

  void finish() const {
    if (next_ != end_) refuse_stream("a tile has bytes after its last symbol");
  }

 private:
  template <int Rate>
  TDNET_INLINE bool take_zero(State& state, Register zero_share) {
    range_ = zero_share;
    adapt<Rate>(state, false);
    refill();
    return false;
  }

  // The bit, repeated in all 64 places.
  TDNET_INLINE Register get_without_branch(Register zero_share) {
    const Register ones =
        static_cast<Register>(static_cast<int64_t>(zero_share - 1 - offset_) >> 63);
    offset_ -= zero_share & ones;
    range_ = zero_share + ((range_ - 2 * zero_share) & ones);
    refill();
    return ones;
  }

  TDNET_INLINE void refill() {
    while (__builtin_expect(range_ < kRangeFloor, false)) {
      shift_in();
      range_ <<= 8;
    }
  }

  TDNET_INLINE void shift_in() {
    offset_ = (offset_ << 8 & 0xFFFFFFFFu) | (next_ != end_ ? *next_++ : 0u);
  }

  const uint8_t* next_;
  const uint8_t* end_;
  Register offset_ = 0;
  Register range_ = 0xFFFFFFFFu;
};

struct Decision {
  uint16_t state;  // its place in the table that is watched, or one past the table's end
  bool value;
};

// Writes nothing, but lists the decisions: training fits start states to them.
class Trace {
 public:
  static constexpr bool kReads = false;

  explicit Trace(size_t states) : count_(states) {}

  void watch(const State* first) { first_ = reinterpret_cast<uintptr_t>(first); }

  template <int Rate>
  bool bit(State& state, bool value) {
    const size_t index = (reinterpret_cast<uintptr_t>(&state) - first_) / sizeof(State);
    return note(first_ ? std::min(index, count_) : count_, value);
  }

  template <int Rate>
  bool even_bit(State& state, bool value) {
    return bit<Rate>(state, value);
  }

  bool bypass(bool value) { return note(count_, value); }

  std::vector<Decision> decisions;

 private:
  __attribute__((noinline)) bool note(size_t state, bool value) {
    decisions.push_back({static_cast<uint16_t>(state), value});
    return value;
  }

  uintptr_t first_ = 0;
  size_t count_;
};

// Writes nothing, but moves the states as the encoder would.
struct DryRun {
  static constexpr bool kReads = false;

  template <int Rate>
  bool bit(State& state, bool value) {
    adapt<Rate>(state, value);
    return value;
  }

  template <int Rate>
  bool even_bit(State& state, bool value) {
    return bit<Rate>(state, value);
  }

  bool bypass(bool value) { return value; }
};

// Adds up what the bits would cost, and leaves the states as they are.
struct Meter {
  static constexpr bool kReads = false;

  template <int Rate>
  bool bit(State& state, bool value) {
    const uint32_t zero = std::max(state >> 16, 1u);
    bits += 16 - std::log2(static_cast<float>(value ? 65536 - zero : zero));
    return value;
  }

  template <int Rate>
  bool even_bit(State& state, bool value) {
    return bit<Rate>(state, value);
  }

  bool bypass(bool value) {
    ++bits;
    return value;
  }

  float bits = 0;
};

template <class Coder>
TDNET_INLINE uint32_t code_bits(Coder& coder, uint32_t value, int count) {
  uint32_t result = 0;
  while (count--) result = result << 1 | (coder.bypass(value >> count & 1) ? 1 : 0);
  return result;
}

// Exp-Golomb numbers below 2^24 - 1, whose length prefix adapts.
class NumberModel {
 public:
  NumberModel() { std::fill(longer_, longer_ + kLengths, kEvenOdds); }

  template <class Coder>
  TDNET_INLINE uint32_t code(Coder& coder, uint32_t value) {
    int length = 0;
    while (coder.template bit<kRate>(longer_[length], (value + 1) >> (length + 1))) {
      if (++length == kLengths) refuse_stream("a number in a tile is too long");
    }
    return (1u << length | code_bits(coder, value + 1, length)) - 1;
  }

  template <class Coder>
  int code_signed(Coder& coder, int value) {
    const int size = static_cast<int>(code(coder, static_cast<uint32_t>(std::max(value, -value))));
    return size && coder.bypass(value < 0) ? -size : size;
  }

  static constexpr int kRate = 4;

 private:
  static constexpr int kLengths = 24;
  State longer_[kLengths];
};

}  // namespace tdnet
