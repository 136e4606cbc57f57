// The coders that only the CPU has.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "arithmetic.h"

namespace tdnet {

// With a vector inside it, an encoder could not stay in registers.
struct BytesOf {
  size_t size() const { return vector->size(); }
  uint8_t& operator[](size_t index) const { return (*vector)[index]; }
  void push_back(uint8_t byte) const { append(*vector, byte); }
  void pop_back() const { vector->pop_back(); }

  __attribute__((noinline)) static void append(std::vector<uint8_t>& bytes, uint8_t byte) {
    bytes.push_back(byte);
  }

  std::vector<uint8_t>* vector;
};

using Encoder = EncoderTo<BytesOf>;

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

}  // namespace tdnet
