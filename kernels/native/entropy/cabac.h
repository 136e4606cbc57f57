// The binary arithmetic coder. docs/format.md is its specification.
//
// Encoder, Decoder, Tally and Meter share one interface: each call takes the value to write and returns
// the value coded. The syntax of a tile is therefore written once, as templates over the coder.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <stdexcept>
#include <vector>

namespace tdnet {

struct DamagedStream : std::runtime_error {
  using std::runtime_error::runtime_error;
};

// The chance of a zero bit, in 2^-32. Only the top 16 bits split the range.
using State = uint32_t;
constexpr State kEvenOdds = 1u << 31;
constexpr uint32_t kRangeFloor = 1u << 24;

// 32-bit values held in 64 bits: a store to a State then cannot alias them, and they stay in
// registers from one symbol to the next.
using Register = uint64_t;

inline Register split(Register range, State state) { return range * std::max(state >> 16, 1u) >> 16; }

template <int Rate>
inline void adapt(State& state, bool bit) {
  state = bit ? state - (state >> Rate) : state + (~state >> Rate);
}

class Encoder {
 public:
  static constexpr bool kReads = false;

  template <int Rate>
  bool bit(State& state, bool value) {
    put(split(range_, state), value);
    adapt<Rate>(state, value);
    return value;
  }

  bool bypass(bool value) {
    put(range_ >> 1, value);
    return value;
  }

  // The decoder reads zeros past the end, so the stream stops at the roundest number in range.
  std::vector<uint8_t> finish() {
    low_ += kRangeFloor - 1;
    carry();
    bytes_.push_back(static_cast<uint8_t>(low_ >> 24));
    while (!bytes_.empty() && bytes_.back() == 0) bytes_.pop_back();
    return std::move(bytes_);
  }

 private:
  void put(Register zero_share, bool value) {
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
  bool bit(State& state, bool) {
    const bool value = get(split(range_, state));
    adapt<Rate>(state, value);
    return value;
  }

  bool bypass(bool) { return get(range_ >> 1); }

  void finish() const {
    if (next_ != end_) throw DamagedStream("a tile has bytes after its last symbol");
  }

 private:
  bool get(Register zero_share) {
    const bool value = offset_ >= zero_share;
    if (value) {
      offset_ -= zero_share;
      range_ -= zero_share;
    } else {
      range_ = zero_share;
    }
    while (range_ < kRangeFloor) {
      shift_in();
      range_ <<= 8;
    }
    return value;
  }

  void shift_in() { offset_ = (offset_ << 8 & 0xFFFFFFFFu) | (next_ != end_ ? *next_++ : 0u); }

  const uint8_t* next_;
  const uint8_t* end_;
  Register offset_ = 0;
  Register range_ = 0xFFFFFFFFu;
};

// Counts the zeros and ones seen by each of a table's states: training fits start states to them.
class Tally {
 public:
  static constexpr bool kReads = false;

  Tally(const State* first, size_t count, int64_t* counts)
      : first_(reinterpret_cast<uintptr_t>(first)), count_(count), counts_(counts) {}

  template <int Rate>
  bool bit(State& state, bool value) {
    const size_t index = (reinterpret_cast<uintptr_t>(&state) - first_) / sizeof(State);
    if (index < count_) ++counts_[2 * index + value];
    return value;
  }

  bool bypass(bool value) { return value; }

 private:
  uintptr_t first_;
  size_t count_;
  int64_t* counts_;
};

// Writes nothing. With `Learns` it moves the states as the encoder would; without, it leaves them
// and adds up what the bits would cost.
template <bool Learns>
struct Meter {
  static constexpr bool kReads = false;

  template <int Rate>
  bool bit(State& state, bool value) {
    if constexpr (Learns) {
      adapt<Rate>(state, value);
    } else {
      const uint32_t zero = std::max(state >> 16, 1u);
      bits += 16 - std::log2(static_cast<float>(value ? 65536 - zero : zero));
    }
    return value;
  }

  bool bypass(bool value) {
    ++bits;
    return value;
  }

  float bits = 0;
};

template <class Coder>
uint32_t code_bits(Coder& coder, uint32_t value, int count) {
  uint32_t result = 0;
  while (count--) result = result << 1 | coder.bypass(value >> count & 1);
  return result;
}

// Exp-Golomb numbers below 2^24 - 1, whose length prefix adapts.
class NumberModel {
 public:
  NumberModel() { std::fill(longer_, longer_ + kLengths, kEvenOdds); }

  template <class Coder>
  uint32_t code(Coder& coder, uint32_t value) {
    int length = 0;
    while (coder.template bit<kRate>(longer_[length], (value + 1) >> (length + 1))) {
      if (++length == kLengths) throw DamagedStream("a number in a tile is too long");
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
