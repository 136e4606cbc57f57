// Turns one symbol into binary decisions, given its predicted mean and scale.
//
// A `Model` has the states. Those of a context are `first`, for whether the symbol is the centre,
// and then the side, and the steps towards the mean and away from it, in turns. The side and the
// first steps are `early`, and the others `late`, so that a GPU can keep the busy ones nearer.
#pragma once

#include "arithmetic.h"

namespace tdnet {

struct Prediction {
  const int& centre;   // the integer nearest to the mean
  const int& towards;  // the side of it on which the mean lies: 1 or -1
  size_t context;      // of the scale, and of the distance between the two
};

template <class Coder, class Model>
TDNET_INLINE int code_offset(Coder& coder, Model& model, int offset, size_t context) {
  const int shift = model.shift(context % kScaleBins);
  const bool away = coder.template even_bit<kSymbolRate>(model.early(context, 0), offset < 0);
  const uint32_t excess = static_cast<uint32_t>(size_of(offset) - 1);
  const size_t side = away ? 2 : 1;
  uint32_t high = 0;
  if (coder.template bit<kSymbolRate>(model.early(context, side), excess >> shift > 0)) {
    for (high = 1; coder.template bit<kSymbolRate>(model.late(context, side + 2 * high),
                                                   excess >> shift > high);) {
      if (++high == kUnarySteps) break;
    }
  }
  if (high == kUnarySteps) {
    high += model.escape().code(coder, (excess >> shift) - kUnarySteps);
    if (high > (1u << 20) >> shift) {
      refuse_stream(kSymbolOutOfRange);
      return 0;
    }
  }
  const int size = static_cast<int>(high << shift | code_bits(coder, excess, shift)) + 1;
  return away ? -size : size;
}

// Offsets count towards the mean, so that both signs of its fraction share their states.
template <class Coder, class Model>
TDNET_INLINE int code_symbol(Coder& coder, Model& model, int value, const Prediction& predicted) {
  const size_t context = predicted.context;
  if (__builtin_expect(
          !coder.template bit<kSymbolRate>(model.first(context), value != predicted.centre),
          true)) {
    return predicted.centre;
  }
  const int centre = predicted.centre, towards = predicted.towards;
  return centre + towards * code_offset(coder, model, (value - centre) * towards, context);
}

// The weakest channels are often zero throughout. A writer gives one past the last that is not,
// and this returns how many need be visited.
template <class Coder>
int code_used_channels(Coder& coder, int used, int channels, const uint8_t* dropped) {
  const uint32_t stages = code_bits(coder, (used + kStage - 1) / kStage, kStageCountBits);
  used = static_cast<int>(stages) * kStage;
  if (used > channels) used = channels;
  while (used > 0 && dropped[used - 1]) --used;
  return used;
}

// A block's first three means are coded as differences from this. `width` is in blocks.
inline int predicted_mean(const int16_t* blocks, int width, int block, int plane) {
  const int west = (block - 1) * kMeanChannels + plane;
  const int north = (block - width) * kMeanChannels + plane;
  if (block < width) return block ? blocks[west] : 0;
  return block % width ? (blocks[west] + blocks[north]) >> 1 : blocks[north];
}

}  // namespace tdnet
