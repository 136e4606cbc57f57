// The binary arithmetic coder, for the CPU and the GPU. docs/format.md is its specification.
//
// The encoder, the decoder and the coders of cabac.h share one interface: each call takes the value
// to write and returns the value coded. The syntax of a tile is therefore written once, as
// templates over the coder. `even_bit` is `bit` for a decision that a processor cannot guess.
#pragma once

#include "host.h"

namespace tdnet {

// The chance of a zero bit, in 2^-32. Only the top 16 bits split the range.
using State = uint32_t;
constexpr State kEvenOdds = 1u << 31, kLeastChance = 1u << 16;
constexpr uint32_t kRangeFloor = 1u << 24;

TDNET_INLINE Register split(Register range, State state) {
  return share_of(range, state < kLeastChance ? kLeastChance : state);
}

template <int Rate>
TDNET_INLINE void adapt(State& state, bool bit) {
  state = bit ? state - (state >> Rate) : state + (~state >> Rate);
}

// `ones` is the bit, repeated in all places.
template <int Rate>
TDNET_INLINE void adapt_without_branch(State& state, Register ones) {
  state += static_cast<State>((~state >> Rate & ~ones) - (state >> Rate & ones));
}

// `Bytes` points at something like a vector of them.
template <class Bytes>
class EncoderTo {
 public:
  static constexpr bool kReads = false;

  explicit EncoderTo(const Bytes& bytes) : bytes_(bytes) {}

  template <int Rate>
  TDNET_INLINE bool bit(State& state, bool value) {
    const Register zero_share = split(range_, state);
    if (value) low_ += zero_share;
    range_ = value ? range_ - zero_share : zero_share;
    adapt<Rate>(state, value);
    shift_out();
    return value;
  }

  template <int Rate>
  TDNET_INLINE bool even_bit(State& state, bool value) {
    const Register ones = Register{0} - value;
    put_without_branch(split(range_, state), ones);
    adapt_without_branch<Rate>(state, ones);
    return value;
  }

  TDNET_INLINE bool bypass(bool value) {
    put_without_branch(range_ >> 1, Register{0} - value);
    return value;
  }

  // How many bytes a decoder has read when it comes to this point.
  size_t bytes_needed() const { return bytes_.size() + 4; }

  // The decoder reads zeros past the end, so the stream stops at the roundest number in range.
  Bytes finish() {
    low_ += kRangeFloor - 1;
    write_top();
    while (bytes_.size() && bytes_[bytes_.size() - 1] == 0) bytes_.pop_back();
    return bytes_;
  }

 private:
  TDNET_INLINE void put_without_branch(Register zero_share, Register ones) {
    low_ += zero_share & ones;
    range_ = zero_share + ((range_ - 2 * zero_share) & ones);
    shift_out();
  }

  TDNET_INLINE void shift_out() {
    while (__builtin_expect(range_ < kRangeFloor, false)) {
      write_top();
      low_ = (low_ << 8) & 0xFFFFFFFFu;
      range_ <<= 8;
    }
  }

  // The range lies below 2^33, so at most one carry has come since the last byte.
  TDNET_INLINE void write_top() {
    if (auto count = bytes_.size()) {
      const unsigned sum = bytes_[--count] + static_cast<unsigned>(low_ >> 32);
      bytes_[count] = static_cast<uint8_t>(sum);
      while (__builtin_expect(sum > 255, false) && count && ++bytes_[--count] == 0) {
      }
    }
    bytes_.push_back(static_cast<uint8_t>(low_ >> 24));
  }

  uint64_t low_ = 0;
  Register range_ = 0xFFFFFFFFu;
  Bytes bytes_;
};

class Decoder {
 public:
  static constexpr bool kReads = true;

  Decoder(const uint8_t* data, size_t size) : next_(data), end_(data + size) {
    for (int i = 0; i < 4; ++i) shift_in();
  }

  template <int Rate>
  TDNET_INLINE bool bit(State& state, bool) {
    Register zero_share = share_of(range_, state);  // `split`, or else zero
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
    adapt_without_branch<Rate>(state, ones);
    return ones != 0;
  }

  TDNET_INLINE bool bypass(bool) { return get_without_branch(range_ >> 1) != 0; }

  void finish() const {
    if (next_ != end_) refuse_stream(kBytesLeftOver);
  }

 private:
  template <int Rate>
  TDNET_INLINE bool take_zero(State& state, Register zero_share) {
    range_ = zero_share;
    adapt<Rate>(state, false);
    refill();
    return false;
  }

  // The bit, repeated in all places.
  TDNET_INLINE Register get_without_branch(Register zero_share) {
    const Register ones =
        static_cast<Register>(static_cast<int64_t>(uint64_t{zero_share} - 1 - offset_) >> 63);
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

template <class Coder>
TDNET_INLINE uint32_t code_bits(Coder& coder, uint32_t value, int count) {
  uint32_t result = 0;
  while (count--) result = result << 1 | (coder.bypass(value >> count & 1) ? 1 : 0);
  return result;
}

// Exp-Golomb numbers below 2^24 - 1, whose length prefix adapts.
class NumberModel {
 public:
  // It has no constructor, so that it can lie in a GPU's shared memory.
  void start() {
    for (State& state : longer_) state = kEvenOdds;
  }

  template <class Coder>
  TDNET_INLINE uint32_t code(Coder& coder, uint32_t value) {
    int length = 0;
    while (coder.template bit<kRate>(longer_[length], (value + 1) >> (length + 1))) {
      if (++length < kLengths) continue;
      refuse_stream(kNumberTooLong);
      return 0;
    }
    return (1u << length | code_bits(coder, value + 1, length)) - 1;
  }

  template <class Coder>
  int code_signed(Coder& coder, int value) {
    const int size = static_cast<int>(code(coder, static_cast<uint32_t>(size_of(value))));
    return size && coder.bypass(value < 0) ? -size : size;
  }

  static constexpr int kRate = 4;

 private:
  static constexpr int kLengths = 24;
  State longer_[kLengths];
};

}  // namespace tdnet
