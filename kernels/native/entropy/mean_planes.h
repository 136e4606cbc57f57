// The mean planes hold a second, coarser transform: 4 x 4 positions are one block of 48
// coefficients. They are coded first, and their slopes then help to predict the detail.
#pragma once

#include "symbol_model.h"
#include "tables.h"

namespace tdnet {

// Where coefficient `channel` of a block sits in a tile of `width` x `channels`.
inline int packed_index(int block_y, int block_x, int channel, int width, int channels) {
  const int place = channel / kMeanPlanes;
  const int y = block_y * kMeanBlock + place / kMeanBlock;
  const int x = block_x * kMeanBlock + place % kMeanBlock;
  return (y * width + x) * channels + channel % kMeanPlanes;
}

// A block's first three coefficients are coded as differences from this.
inline int predict_mean(const std::vector<int32_t>& blocks, int y, int x, int width, int plane) {
  auto at = [&](int row, int column) {
    return blocks[(row * width + column) * kMeanChannels + plane];
  };
  if (y > 0 && x > 0) return (at(y, x - 1) + at(y - 1, x)) >> 1;
  return x > 0 ? at(y, x - 1) : y > 0 ? at(y - 1, x) : 0;
}

// The planes as far as this tile alone knows them, in 2^-12: [height][width][kMeanPlanes].
inline std::vector<int64_t> synthesise_means(const Tables& tables,
                                             const std::vector<int32_t>& blocks, int height,
                                             int width) {
  std::vector<int64_t> planes(static_cast<size_t>(height * width * kMeanPlanes));
  auto fold = [](int i, int size) { return i < 0 ? ~i : i >= size ? 2 * size - 1 - i : i; };
  constexpr int kPatch = kMeanTaps * kMeanTaps * kMeanPlanes;
  const int32_t* block = blocks.data();
  for (int top = 0; top < height; top += kMeanBlock) {
    for (int left = 0; left < width; left += kMeanBlock, block += kMeanChannels) {
      int64_t patch[kPatch] = {};
      for (int c = 0; c < kMeanChannels; ++c) {
        if (!block[c]) continue;
        const int16_t* taps = &tables.mean_synthesis[c * kPatch];
        for (int i = 0; i < kPatch; ++i) patch[i] += block[c] * taps[i];
      }
      for (int tap = 0; tap < kMeanTaps * kMeanTaps; ++tap) {
        const int y = fold(top + tap / kMeanTaps - kMeanBlock / 2, height);
        const int x = fold(left + tap % kMeanTaps - kMeanBlock / 2, width);
        for (int p = 0; p < kMeanPlanes; ++p) {
          planes[(y * width + x) * kMeanPlanes + p] += patch[tap * kMeanPlanes + p];
        }
      }
    }
  }
  return planes;
}

// Each position's differences to its eight neighbours, in halves: [height][width][kSideInputs].
inline std::vector<int32_t> mean_slopes(const std::vector<int64_t>& planes, int height, int width) {
  std::vector<int32_t> slopes(static_cast<size_t>(height * width * kSideInputs));
  int32_t* out = slopes.data();
  for (int y = 0; y < height; ++y) {
    for (int x = 0; x < width; ++x) {
      const int64_t* here = &planes[(y * width + x) * kMeanPlanes];
      for (int n = 0; n < 9; ++n) {
        if (n == 4) continue;
        const int row = std::clamp(y + n / 3 - 1, 0, height - 1);
        const int column = std::clamp(x + n % 3 - 1, 0, width - 1);
        const int64_t* there = &planes[(row * width + column) * kMeanPlanes];
        for (int p = 0; p < kMeanPlanes; ++p) {
          *out++ = static_cast<int32_t>((there[p] - here[p] + 1024) >> 11);
        }
      }
    }
  }
  return slopes;
}

}  // namespace tdnet
