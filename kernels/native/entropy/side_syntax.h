// What a tile holds besides its core: the three factors and the quantizer's chunk ranges.
//
// A factor is a square integer matrix whose dropped columns are zero. Readers start from zeros.
#pragma once

#include "arithmetic.h"

namespace tdnet {

constexpr int kAlignedOne = 8;  // an aligned factor holds slopes in eighths
constexpr int kMaxSlope = 16;
constexpr int kMaxFactorBits = 12;
constexpr int kRangeUnit = 256;  // chunk ranges are in 1/256 of a step
constexpr int kMaxRange = (1 << 24) - 2;

struct Factor {
  int16_t* values;
  int size, rank, pitch;
  int16_t& at(int row, int column) const { return values[row * pitch + column]; }
};

struct SideModels {
  NumberModel sizes, entries[kMaxFactorBits + 1];
};

// Sends which indices are dropped, then the slope from each kept one to each dropped one.
template <class Coder>
void code_aligned_factor(Coder& coder, const Factor& factor, SideModels& models, uint8_t* dropped) {
  State after_kept = kEvenOdds, after_dropped = kEvenOdds;
  for (int i = 0, left = factor.size - factor.rank; i < factor.size; ++i) {
    if (left == 0 || left == factor.size - i) {
      dropped[i] = left > 0;
    } else {
      const bool drop = factor.at(i, i) == 0;
      dropped[i] = i > 0 && dropped[i - 1] ? coder.template bit<3>(after_dropped, drop)
                                           : coder.template bit<3>(after_kept, drop);
    }
    if (dropped[i]) --left;
    if (Coder::kReads && !dropped[i]) factor.at(i, i) = kAlignedOne;
  }
  State any = kEvenOdds, sloped_near = 0xC0000000u, sloped_far = 0xE0000000u;
  models.sizes.start();
  for (int row = 0; row < factor.size; ++row) {
    if (!dropped[row]) continue;
    const int16_t* slopes = &factor.at(row, 0);
    bool some = false;
    for (int column = 0; !Coder::kReads && column < factor.size; ++column) some |= slopes[column];
    if (!coder.template bit<3>(any, some)) continue;
    for (int column = 0; column < factor.size; ++column) {
      if (dropped[column]) continue;
      const int slope = Coder::kReads ? 0 : slopes[column];
      const bool sloped = size_of(row - column) > 2
                              ? coder.template bit<5>(sloped_far, slope != 0)
                              : coder.template bit<5>(sloped_near, slope != 0);
      if (!sloped) continue;
      const int size = static_cast<int>(models.sizes.code(coder, size_of(slope) - 1u)) + 1;
      if (size > kMaxSlope) refuse_stream(kFactorOutOfRange);
      const bool negative = coder.bypass(slope < 0);
      if constexpr (Coder::kReads) factor.at(row, column) = negative ? -size : size;
    }
  }
}

// Sends the first `rank` columns whole, each after the bit length of its largest entry.
template <class Coder>
void code_principal_factor(Coder& coder, const Factor& factor, SideModels& models,
                           uint8_t* dropped) {
  for (int i = 0; i < factor.size; ++i) dropped[i] = i >= factor.rank;
  models.sizes.start();
  for (NumberModel& model : models.entries) model.start();
  for (int column = 0, previous = 0; column < factor.rank; ++column) {
    int length = 0;
    for (int row = 0; !Coder::kReads && row < factor.size; ++row) {
      while (size_of(factor.at(row, column)) >> length) ++length;
    }
    previous = length = previous + models.sizes.code_signed(coder, length - previous);
    if (length < 0 || length > kMaxFactorBits) return refuse_stream(kFactorOutOfRange);
    for (int row = 0; row < factor.size; ++row) {
      const int given = Coder::kReads ? 0 : factor.at(row, column);
      const int value = models.entries[length].code_signed(coder, given);
      if (size_of(value) >> length) refuse_stream(kFactorOutOfRange);
      if constexpr (Coder::kReads) factor.at(row, column) = static_cast<int16_t>(value);
    }
  }
}

// `ranges` is min, max, min, max, ... and never falls. Even ranges are implied but for the last.
template <class Coder>
void code_ranges(Coder& coder, int32_t* ranges, int chunks, bool measured, NumberModel& rises) {
  rises.start();
  for (int i = 0, previous = 0; i < 2 * chunks; ++i) {
    int value = measured ? previous : kRangeUnit * ((2 << (i + 1) / 2) - 2);
    if (measured ? i > 0 : i == 2 * chunks - 1) value += rises.code(coder, ranges[i] - value);
    if (value > kMaxRange) return refuse_stream(kRangeTooLarge);
    if constexpr (Coder::kReads) ranges[i] = value;
    previous = value;
  }
}

// All of the above, in the order of the stream. `dropped` gets a 1 for each index that is.
template <class Coder>
void code_tucker_part(Coder& coder, bool aligned, const Factor (&factors)[3], int32_t* ranges,
                      int chunks, SideModels& models, uint8_t* const (&dropped)[3]) {
  for (int mode = 0; mode < 3; ++mode) {
    if (aligned) {
      code_aligned_factor(coder, factors[mode], models, dropped[mode]);
    } else {
      code_principal_factor(coder, factors[mode], models, dropped[mode]);
    }
  }
  code_ranges(coder, ranges, chunks, !aligned, models.sizes);
}

}  // namespace tdnet
