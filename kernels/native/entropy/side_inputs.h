// The mean planes are coded first, and their slopes then help to predict the detail.
#pragma once

namespace tdnet::TDNET_SET {

// Each position's differences to its eight neighbours in each plane, a row at a time. Few of them
// are zero, so they are kept whole, in the pairs that the tables for side inputs expect.
class SideInputs {
 public:
  static constexpr int kPitch = round_up(kMaxTileSide, kLanes);
  static constexpr int kPairs = kSideInputs / 2;

  SideInputs(const Tables& tables, const int16_t* blocks, int height, int width)
      : squash_(tables.squash.data()),
        area_((height + 2) * kPlanePitch),
        planes_(kMeanPlanes * area_) {
    for (int top = 0; top < height; top += kMeanBlock) {
      for (int left = 0; left < width; left += kMeanBlock, blocks += kMeanChannels) {
        alignas(64) int64_t patch[kMeanPlanes][kMeanTaps][kMeanTaps];
        sum_filters(tables, blocks, &patch[0][0][0]);
        for (int p = 0; p < kMeanPlanes; ++p) {
          for (int i = 0; i < kMeanTaps; ++i) {
            int64_t* to = row(p, mirrored(top + i - kOverhang, height)) + left - kOverhang;
            for (int j = 0; j < kMeanTaps; ++j) to[j] += patch[p][i][j];
          }
        }
      }
    }
    for (int p = 0; p < kMeanPlanes; ++p) {
      for (int y = 0; y < height; ++y) {
        for (const int x : {-2, -1, width, width + 1})
          row(p, y)[mirrored(x, width)] += row(p, y)[x];
      }
      repeat_edges(row(p, 0), height, width, kPlanePitch);
    }
  }

  void start_row(int y) {
    alignas(64) int32_t values[kSideInputs][kPitch], magnitudes[kSideInputs][kPitch] = {};
    for (int i = 0; i < kSideInputs; ++i) {
      const int n = i / kMeanPlanes < 4 ? i / kMeanPlanes : i / kMeanPlanes + 1;  // not the middle
      const int64_t *here = row(i % kMeanPlanes, y),
                    *there = here + (n / 3 - 1) * kPlanePitch + n % 3 - 1;
      for (int x = 0; x < kPitch; ++x) {
        // In halves. At most 4 x 48 products of 2^29 meet in a position, so this fits in 32 bits.
        const auto slope =
            static_cast<int32_t>(static_cast<uint64_t>(there[x] - here[x] + 1024) >> 11);
        values[i][x] = std::min(std::max(slope, -kMaxFeature), kMaxFeature);
      }
      alignas(64) uint32_t sizes[kPitch];
      for (int x = 0; x < kPitch; ++x) sizes[x] = std::abs(values[i][x]);
#pragma GCC unroll 8
      for (int x = 0; x < kMaxTileSide; ++x) magnitudes[i][x] = squash_[sizes[x]];
    }
    for (int i = 0; i < kSideInputs; ++i) {
      for (int x = 0; x < kPitch; x += kWords) {
        const Ints value = load(values[i] + x), magnitude = load(magnitudes[i] + x);
        store(&both_[i][x], paired(value < 0 ? -magnitude : magnitude, magnitude));
      }
    }
    for (int i = 0; i < kPairs; ++i) {
      for (int x = 0; x < kPitch; x += kWords) {
        store(&values_[i][x], paired(load(values[2 * i] + x), load(values[2 * i + 1] + x)));
        store(&magnitudes_[i][x],
              paired(load(magnitudes[2 * i] + x), load(magnitudes[2 * i + 1] + x)));
      }
    }
  }

  // From column x on, with kPitch from one pair to the next.
  const uint32_t* values(int x) const { return &values_[0][x]; }
  const uint32_t* magnitudes(int x) const { return &magnitudes_[0][x]; }
  const uint32_t* squashed_and_magnitudes(int x) const { return &both_[0][x]; }

 private:
  static constexpr int kOverhang = kMeanBlock / 2, kPlanePitch = kPitch + 2 * kOverhang;

  static TDNET_INLINE Sums paired(Ints first, Ints second) {
    return ((Sums)first & 0xFFFF) | (Sums)second << 16;
  }

  // Two products fit in 32 bits, and so do the halves of 24 such sums, taken apart.
  static void sum_filters(const Tables& tables, const int16_t* block, int64_t* patch) {
    constexpr int kPatch = kMeanPlanes * kMeanTaps * kMeanTaps, kVectors = 4;
    for (int first = 0; first < kPatch; first += kVectors * kWords) {
      Ints high[kVectors] = {}, low[kVectors] = {};
      const int16_t* taps = tables.mean_synthesis.data() + 2 * first;
      for (int c = 0; c < kMeanChannels; c += 2, taps += 2 * kPatch) {
        const Shorts symbols = (Shorts)(load_as<uint32_t>(block + c) + Sums{});
        for (int i = 0; i < kVectors; ++i) {
          const Ints sum = (Ints)dot_pairs(symbols, load(taps + i * kShorts));
          high[i] += sum >> 16;
          low[i] += sum & 0xFFFF;
        }
      }
      alignas(64) int32_t highs[kVectors * kWords], lows[kVectors * kWords];
      for (int i = 0; i < kVectors; ++i) {
        store(highs + i * kWords, high[i]);
        store(lows + i * kWords, low[i]);
      }
      for (int i = 0; i < kVectors * kWords; ++i)
        patch[first + i] = int64_t{highs[i]} * 65536 + lows[i];
    }
  }

  int64_t* row(int plane, int y) {
    return &planes_[plane * area_ + (y + 1) * kPlanePitch + kOverhang];
  }

  const int16_t* squash_;
  int area_;
  std::vector<int64_t> planes_;  // as far as this tile alone knows them, in 2^-12, with a border
  alignas(64) uint32_t values_[kPairs][kPitch],
      magnitudes_[kPairs][kPitch], both_[kSideInputs][kPitch];
};

}  // namespace tdnet::TDNET_SET
