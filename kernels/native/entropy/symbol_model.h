// Turns one symbol into binary decisions, given its predicted mean and scale.
#pragma once

#include <cstdlib>

#include "cabac.h"
#include "tables.h"

namespace tdnet {

constexpr int kMaxSymbol = 16383;
constexpr int kOffsetUnit = 128;  // what rounding left over is counted in these parts of a step

struct Prediction {
  const int& centre;   // the integer nearest to the mean
  const int& towards;  // the side of it on which the mean lies: 1 or -1
  size_t context;      // of the scale, and of the distance between the two
};

class SymbolModel {
 public:
  static constexpr int kRate = 8;

  SymbolModel(const Tables& shared, const ContextTables& net) {
    std::copy_n(shared.shifts.data(), kScaleBins, shifts_);
    std::copy_n(net.start_states.data(), kStateCount, states_);
  }

  const State* states() const { return states_; }

  // Offsets count towards the mean, so that both signs of its fraction share their states.
  template <class Coder>
  TDNET_INLINE int code(Coder& coder, int value, const Prediction& predicted) {
    const size_t context = predicted.context;
    if (__builtin_expect(!coder.template bit<kRate>(states_[context], value != predicted.centre),
                         true)) {
      return predicted.centre;
    }
    const int centre = predicted.centre, towards = predicted.towards;
    return centre + towards * code_offset(coder, (value - centre) * towards, context);
  }

  float bits(int value, const Prediction& predicted) {
    Meter meter;
    code(meter, value, predicted);
    return meter.bits;
  }

  // `value`, or the next integer towards the centre if the bits that saves are worth the error.
  // The unrounded value is value + offset / kOffsetUnit. `price` is in squared steps a bit.
  int choose(int value, int offset, float price, const Prediction& predicted) {
    if (value == predicted.centre) return value;
    const int move = value < predicted.centre ? 1 : -1;
    const float error = 1 - 2.0f * move * offset / kOffsetUnit;
    return error < price * (bits(value, predicted) - bits(value + move, predicted)) ? value + move
                                                                                    : value;
  }

 private:
  template <class Coder>
  TDNET_INLINE int code_offset(Coder& coder, int offset, size_t context) {
    const int shift = shifts_[context % kScaleBins];
    State* state = &states_[side_state(context)];
    const bool away = coder.template even_bit<kRate>(*state, offset < 0);
    const uint32_t excess = static_cast<uint32_t>(std::abs(offset) - 1);
    uint32_t high = 0;
    for (state += away ? 2 : 1; coder.template bit<kRate>(*state, excess >> shift > high);
         state += 2) {
      if (++high == kUnarySteps) break;
    }
    if (high == kUnarySteps) {
      high += escape_.code(coder, (excess >> shift) - kUnarySteps);
      if (high > (1u << 20) >> shift) refuse_stream("a symbol in a tile is out of range");
    }
    const int size = static_cast<int>(high << shift | code_bits(coder, excess, shift)) + 1;
    return away ? -size : size;
  }

  alignas(64) State states_[kStateCount];
  uint8_t shifts_[kScaleBins];
  NumberModel escape_;
};

}  // namespace tdnet
