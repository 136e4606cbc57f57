// The bits that lossless WebP needs for the pixels of one block, if it copies none of them.
//
// WebP codes what its best predictor leaves, or else the colours themselves, with codes that many
// blocks share. It does no better than the entropy of whole colours in the one block, which allows
// for its colour transform, its cache of recent colours and any missing levels.
#pragma once

#include <array>
#include <cmath>
#include <cstring>

#include "../simd/inline.h"
#include "picture.h"

namespace tdnet::exact {

constexpr int kBlock = 16;  // pixels a side
constexpr int kBlockPixels = kBlock * kBlock;

// Planes have a row above the block, and a column on each side.
struct Block {
  const uint8_t* first;
  ptrdiff_t pitch, plane_pitch;
  int height, width;
};

using Bytes = uint8_t __attribute__((vector_size(kBlock)));  // one row of a block

inline Bytes row_at(const uint8_t* first) {
  Bytes row;
  std::memcpy(&row, first, sizeof row);
  return row;
}
inline Bytes least(Bytes a, Bytes b) { return a < b ? a : b; }
inline Bytes most(Bytes a, Bytes b) { return a < b ? b : a; }
inline Bytes mean(Bytes a, Bytes b) { return (a & b) + ((a ^ b) >> 1); }

constexpr int kPredictors = 12;

// WebP's, but for two that are like others. They wrap where WebP's clamp.
TDNET_INLINE std::array<Bytes, kPredictors> predictions(const uint8_t* row, ptrdiff_t pitch) {
  using Signed = int8_t __attribute__((vector_size(kBlock)));
  const Bytes left = row_at(row - 1), above = row_at(row - pitch);
  const Bytes before = row_at(row - pitch - 1), after = row_at(row - pitch + 1);
  const Bytes both = mean(left, above), behind = mean(left, before), ahead = mean(above, after);
  const Bytes down = most(left, before) - least(left, before);
  const Bytes across = most(above, before) - least(above, before);
  return {left,
          above,
          before,
          after,
          both,
          behind,
          ahead,
          mean(mean(left, after), above),
          mean(behind, ahead),
          down > across ? left : above,
          left + above - before,
          both + (Bytes)((Signed)(both - before) / 2)};
}

template <int kPlanes>
class BlockBits {
 public:
  BlockBits() {
    // Grassberger's estimate of entropy, which errs low, but far less than plain counting does.
    double g = -0.5772157 - std::log(2.0);
    for (int count = 1; count <= kBlockPixels; ++count) {
      if (count % 2 == 0) g += 2.0 / (count - 1);
      log_of_count_[count] = static_cast<int>(kUnit * g / std::log(2.0));
    }
  }

  // Returns their sum. `bits` has a row every `pitch`.
  float estimate(const Block& block, float* bits, ptrdiff_t pitch) {
    const int pixels = block.height * block.width;
    const float all = std::log2(static_cast<float>(pixels));
    float own[kBlockPixels], unused[kBlockPixels];
    const float by_pairs = count_left_over(block, best_predictor(block));
    const float by_counts = bits_by_counts(pixels, all, own);
    float best = std::max(by_counts, by_pairs);
    forget(pixels);

    // Every other row is enough to show that the colours themselves are no cheaper.
    const Block half{block.first, 2 * block.pitch, block.plane_pitch, (block.height + 1) / 2,
                     block.width};
    const float roughly = count(half, row_at);
    forget(half.height * half.width);
    if (kPlainHandicap * roughly < best) {
      const float plain_by_pairs = count(block, row_at);
      const float plain = std::max(plain_by_pairs, bits_by_counts(pixels, all, unused));
      if (kPlainHandicap * plain < best) best = kTrustInPlain * plain;
      forget(pixels);
    }

    const float scale = by_counts > 0 ? best / by_counts : 0;
    for (int y = 0; y < block.height; ++y) {
      for (int x = 0; x < block.width; ++x) bits[y * pitch + x] = scale * own[y * block.width + x];
    }
    return scale * by_counts * pixels;
  }

 private:
  static constexpr int kSlotBits = kPlanes == 1 ? 8 : 14;
  // Blocks that share a code differ far more in their colours than in what prediction leaves.
  static constexpr float kPlainHandicap = 1.1f;
  // Where prediction only harms, a picture is made of small patterns, which WebP copies.
  static constexpr float kTrustInPlain = 0.6f;
  static constexpr float kUnit = 4096;  // to a bit

  // By every third row. A large error counts no more than a middling one, as with bits.
  static int best_predictor(const Block& block) {
    int totals[kPredictors] = {};
    for (int plane = 0; plane < kPlanes; ++plane) {
      Bytes sums[kPredictors] = {};
      for (int y = block.height - 1; y >= 0; y -= 3) {
        const uint8_t* row = block.first + plane * block.plane_pitch + y * block.pitch;
        const auto guesses = predictions(row, block.pitch);
        for (int n = 0; n < kPredictors; ++n) {
          const Bytes error = row_at(row) - guesses[n], size = least(error, -error);
          sums[n] += least(size, Bytes{} + 27) + (least(size, Bytes{} + 1) << 1);
        }
      }
      for (int n = 0; n < kPredictors; ++n) {
        uint64_t halves[2];
        std::memcpy(halves, &sums[n], sizeof halves);
        constexpr uint64_t kEven = 0x00FF00FF00FF00FF, kAdder = 0x0001000100010001;
        for (const uint64_t half : halves) {
          totals[n] += ((half & kEven) + (half >> 8 & kEven)) * kAdder >> 48;
        }
      }
    }
    return static_cast<int>(std::min_element(totals, totals + kPredictors) - totals);
  }

  // With the predictor known when compiling, the others are not worked out.
  template <int kPredictor = 0>
  float count_left_over(const Block& block, int predictor) {
    if constexpr (kPredictor + 1 < kPredictors) {
      if (predictor != kPredictor) return count_left_over<kPredictor + 1>(block, predictor);
    }
    return count(block, [&](const uint8_t* row) {
      return row_at(row) - predictions(row, block.pitch)[kPredictor];
    });
  }

  // Finds each pixel's slot, and each slot's count. It returns Renyi's entropy, from the pairs that
  // are equal. That is never above Shannon's, and holds up where colours seldom come twice.
  template <class RowOf>
  float count(const Block& block, RowOf row_of) {
    using Slots = uint16_t __attribute__((vector_size(2 * kBlock)));
    constexpr uint16_t kFactors[] = {1 << (16 - kSlotBits), 0x9E37, 0x5A83};
    const int pixels = block.height * block.width;
    for (int y = 0; y < block.height; ++y) {
      Slots hashes = {};
      for (int plane = 0; plane < kPlanes; ++plane) {
        const Bytes row = row_of(block.first + plane * block.plane_pitch + y * block.pitch);
        hashes += __builtin_convertvector(row, Slots) * kFactors[plane];
      }
      hashes >>= 16 - kSlotBits;
      std::memcpy(slots_ + y * block.width, &hashes, sizeof hashes);
    }
    int pairs = 1;  // as if there were one more, since there may be none
    for (int i = 0; i < pixels; ++i) pairs += counts_[slots_[i]]++;
    return std::log2(std::max(pixels * (pixels - 1) / 2.0f / pairs, 1.0f));
  }

  // Writes each pixel's bits, and returns their mean. `all` is log2 of `pixels`.
  float bits_by_counts(int pixels, float all, float* bits) const {
    int total = 0;  // whole numbers add without waiting for each other
    const int most = static_cast<int>(all * kUnit);
    for (int i = 0; i < pixels; ++i) {
      const int own = std::max(most - log_of_count_[counts_[slots_[i]]], 0);
      bits[i] = own * (1.0f / kUnit);
      total += own;
    }
    return total / (kUnit * pixels);
  }

  void forget(int pixels) {
    if (kPlanes == 1) return counts_.fill(0);
    for (int i = 0; i < pixels; ++i) counts_[slots_[i]] = 0;
  }

  int log_of_count_[kBlockPixels + 1] = {};
  uint16_t slots_[kBlockPixels];
  std::array<uint16_t, 1 << kSlotBits> counts_ = {};
};

}  // namespace tdnet::exact
