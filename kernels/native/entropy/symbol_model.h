// The adaptive states of one grid's symbols, on the CPU.
#pragma once

#include <cstdlib>

#include "cabac.h"
#include "symbol_syntax.h"
#include "tables.h"

namespace tdnet {

constexpr int kOffsetUnit = 128;  // what rounding left over is counted in these parts of a step

class SymbolModel {
 public:
  static constexpr int kRate = kSymbolRate;

  SymbolModel(const Tables& shared, const ContextTables& net) {
    std::copy_n(shared.shifts.data(), kScaleBins, shifts_);
    std::copy_n(net.start_states.data(), kStateCount, states_);
    escape_.start();
  }

  const State* states() const { return states_; }
  State& first(size_t context) { return states_[context]; }
  State& early(size_t context, size_t index) { return states_[side_state(context) + index]; }
  State& late(size_t context, size_t index) { return early(context, index); }
  int shift(size_t scale_bin) const { return shifts_[scale_bin]; }
  NumberModel& escape() { return escape_; }

  template <class Coder>
  TDNET_INLINE int code(Coder& coder, int value, const Prediction& predicted) {
    return code_symbol(coder, *this, value, predicted);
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
  alignas(64) State states_[kStateCount];
  uint8_t shifts_[kScaleBins];
  NumberModel escape_;
};

}  // namespace tdnet
