// What a tile holds besides its core: the three factors and the quantizer's chunk ranges.
//
// A factor is a square integer matrix whose dropped columns are zero. Readers start from zeros.
#pragma once

#include "cabac.h"

namespace tdnet {

constexpr int kAlignedOne = 8;  // an aligned factor holds slopes in eighths
constexpr int kMaxSlope = 16;
constexpr int kMaxFactorBits = 12;
constexpr int kRangeUnit = 256;  // chunk ranges are in 1/256 of a step
constexpr int kMaxRange = (1 << 24) - 2;

struct Factor {
  int16_t* values;
  int size, rank;
  int16_t& at(int row, int column) const { return values[row * size + column]; }
};

// Sends which indices are dropped, then the slope from each kept one to each dropped one.
template <class Coder>
std::vector<uint8_t> code_aligned_factor(Coder& coder, const Factor& factor) {
  std::vector<uint8_t> dropped(factor.size);
  State after_kept = kEvenOdds, after_dropped = kEvenOdds;
  for (int i = 0, left = factor.size - factor.rank; i < factor.size; ++i) {
    if (left == 0 || left == factor.size - i) {
      dropped[i] = left > 0;
    } else {
      State& state = i > 0 && dropped[i - 1] ? after_dropped : after_kept;
      dropped[i] = coder.template bit<3>(state, factor.at(i, i) == 0);
    }
    if (dropped[i]) --left;
    if (Coder::kReads && !dropped[i]) factor.at(i, i) = kAlignedOne;
  }
  State any = kEvenOdds, sloped_near = 0xC0000000u, sloped_far = 0xE0000000u;
  NumberModel sizes;
  for (int row = 0; row < factor.size; ++row) {
    if (!dropped[row]) continue;
    const int16_t* slopes = &factor.at(row, 0);
    const bool some = std::any_of(slopes, slopes + factor.size, [](int16_t s) { return s != 0; });
    if (!coder.template bit<3>(any, some)) continue;
    for (int column = 0; column < factor.size; ++column) {
      const int slope = slopes[column];
      State& sloped = std::abs(row - column) > 2 ? sloped_far : sloped_near;
      if (dropped[column] || !coder.template bit<5>(sloped, slope != 0)) continue;
      const int size = static_cast<int>(sizes.code(coder, std::abs(slope) - 1)) + 1;
      if (size > kMaxSlope) refuse_stream("a factor in a tile is out of range");
      const bool negative = coder.bypass(slope < 0);
      if constexpr (Coder::kReads) factor.at(row, column) = negative ? -size : size;
    }
  }
  return dropped;
}

// Sends the first `rank` columns whole, each after the bit length of its largest entry.
template <class Coder>
std::vector<uint8_t> code_principal_factor(Coder& coder, const Factor& factor) {
  NumberModel lengths, entries[kMaxFactorBits + 1];
  for (int column = 0, previous = 0; column < factor.rank; ++column) {
    int length = 0;
    for (int row = 0; row < factor.size; ++row) {
      while (std::abs(factor.at(row, column)) >> length) ++length;
    }
    previous = length = previous + lengths.code_signed(coder, length - previous);
    if (length < 0 || length > kMaxFactorBits) {
      refuse_stream("a factor in a tile is out of range");
    }
    for (int row = 0; row < factor.size; ++row) {
      const int value = entries[length].code_signed(coder, factor.at(row, column));
      if (std::abs(value) >> length) refuse_stream("a factor in a tile is out of range");
      if constexpr (Coder::kReads) factor.at(row, column) = static_cast<int16_t>(value);
    }
  }
  std::vector<uint8_t> dropped(factor.size, 1);
  std::fill_n(dropped.begin(), factor.rank, 0);
  return dropped;
}

// `ranges` is min, max, min, max, ... and never falls. Even ranges are implied but for the last.
template <class Coder>
void code_ranges(Coder& coder, int32_t* ranges, int chunks, bool measured) {
  NumberModel rises;
  for (int i = 0, previous = 0; i < 2 * chunks; ++i) {
    int value = measured ? previous : kRangeUnit * ((2 << (i + 1) / 2) - 2);
    if (measured ? i > 0 : i == 2 * chunks - 1) value += rises.code(coder, ranges[i] - value);
    if (value > kMaxRange) refuse_stream("a chunk range in a tile is too large");
    if constexpr (Coder::kReads) ranges[i] = value;
    previous = value;
  }
}

}  // namespace tdnet
