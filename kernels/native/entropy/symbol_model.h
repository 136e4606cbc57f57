// Turns one symbol into binary decisions, given its predicted mean and scale.
#pragma once

#include <cstdlib>

#include "cabac.h"
#include "integer_ops.h"

namespace tdnet {

constexpr int kMaxSymbol = 16383;
constexpr int kOffsetUnit = 128;  // what rounding left over is counted in these parts of a step
constexpr int kScaleBins = 64;
constexpr int kUnarySteps = 11;
// Per (scale bin, fraction bin): is it the centre, which side, then a unary run on each side.
constexpr int kDecisions = 2 + 2 * kUnarySteps;
constexpr int kStateCount = kScaleBins * kFractionBins * kDecisions;

class SymbolModel {
 public:
  // `start` holds kStateCount chances of a zero in 2^-16; `shifts` the raw bits of each scale bin.
  SymbolModel(const int32_t* start, const int32_t* shifts) : shifts_(shifts), states_(kStateCount) {
    for (int i = 0; i < kStateCount; ++i) states_[i] = static_cast<State>(start[i]) << 16;
  }

  const State* states() const { return states_.data(); }

  // Offsets count towards the mean, so that both signs of its fraction share their states.
  template <class Coder>
  int code(Coder& coder, int value, const Predictions& predicted, int k) {
    const int centre = predicted.centre[k], context = predicted.context[k];
    State* states = &states_[context * kDecisions];
    if (!coder.template bit<kRate>(states[0], value != centre)) return centre;
    const int towards = predicted.towards[k], shift = shifts_[context / kFractionBins];
    return centre + towards * code_offset(coder, (value - centre) * towards, states, shift);
  }

  // `value`, or the next integer towards the centre if the bits that saves are worth the error.
  // The unrounded value is value + offset / kOffsetUnit. `price` is in squared steps a bit.
  int choose(int value, int offset, float price, const Predictions& predicted, int k) {
    if (value == predicted.centre[k]) return value;
    const int move = value < predicted.centre[k] ? 1 : -1;
    Meter<false> staying, moving;
    code(staying, value, predicted, k);
    code(moving, value + move, predicted, k);
    const float error = 1 - 2.0f * move * offset / kOffsetUnit;
    return error < price * (staying.bits - moving.bits) ? value + move : value;
  }

 private:
  template <class Coder>
  int code_offset(Coder& coder, int offset, State* states, int shift) {
    const bool away = coder.template bit<kRate>(states[1], offset < 0);
    State* run = states + 2 + away * kUnarySteps;
    const uint32_t excess = static_cast<uint32_t>(std::abs(offset) - 1);
    uint32_t high = 0;
    while (high < kUnarySteps && coder.template bit<kRate>(run[high], excess >> shift > high)) ++high;
    if (high == kUnarySteps) high += escape_.code(coder, (excess >> shift) - kUnarySteps);
    if (high > (1u << 20) >> shift) throw DamagedStream("a symbol in a tile is out of range");
    const int size = static_cast<int>(high << shift | code_bits(coder, excess, shift)) + 1;
    return away ? -size : size;
  }

  static constexpr int kRate = 8;
  const int32_t* shifts_;
  std::vector<State> states_;
  NumberModel escape_;
};

}  // namespace tdnet
