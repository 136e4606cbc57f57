// The mean planes are coded first, and their slopes then help to predict the detail.
#pragma once

namespace tdnet::TDNET_SET {

// Each position's differences to its eight neighbours in each plane, a row at a time. Few of them
// are zero, so they are kept whole, in the pairs that the tables for side inputs expect.
class SideInputs {
 public:
  SideInputs(const Tables& tables, const int16_t* blocks, int height, int width)
      : squash_(tables.squash.data()),
        width_(width),
        area_((height + 2) * kPlanePitch),
        planes_(kMeanPlanes * area_) {
    for (int top = 0; top < height; top += kMeanBlock) {
      for (int left = 0; left < width; left += kMeanBlock, blocks += kMeanChannels) {
        alignas(64) int64_t patch[kMeanPlanes][kMeanTaps][kMeanTaps] = {};
        add_filters(tables, blocks, &patch[0][0][0]);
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

  // Adds what the side inputs of row `y` give to the sums of its positions.
  void add_row(int y, const ContextTables& net, PendingSums& sums) {
    make_pairs(y);
    const size_t first = PendingSums::place(y, 0);
    const auto add_linear = [&](const PairedTable& table, const uint32_t* inputs, auto part) {
      for (size_t run = 0; run < table.runs; ++run) {
        const int16_t* weights = table.run(run);
        LinearSums* row = &sums.linear(run, first);
        for (int x = 0; x < width_; ++x) {
          multiply<kRun, kPairs, kPitch>(row[x].*part, row[x].*part, inputs + x,
                                         [=](int pair) { return weights + pair * 2 * kRun; });
        }
      }
    };
    add_linear(net.side_mean, &values_[0][0], &LinearSums::means);
    add_linear(net.side_scale, &magnitudes_[0][0], &LinearSums::scales);
    for (size_t run = 0; run < net.side_summary.runs; ++run) {
      const int16_t* weights = net.side_summary.run(run);
      int32_t* units = sums.summary(run, first);
      for (int x = 0; x < width_; ++x, units += kRun) {
        multiply<kRun, kPairs, kPitch>(units, units, &magnitudes_[0][x],
                                       [&](int pair) { return weights + by_signs_[pair][x]; });
      }
    }
  }

 private:
  static constexpr int kPitch = round_up(kMaxTileSide, kLanes), kPairs = kSideInputs / 2;
  static constexpr int kOverhang = kMeanBlock / 2, kPlanePitch = kPitch + 2 * kOverhang;

  static TDNET_INLINE Sums paired(Sums first, Sums second) {
    return (first & 0xFFFF) | second << 16;
  }

  void make_pairs(int y) {
    for (int pair = 0; pair < kPairs; ++pair) {
      alignas(64) int32_t slopes[2][kPitch];
      for (int half = 0, i = 2 * pair; half < 2; ++half, ++i) {
        const int n =
            i / kMeanPlanes < 4 ? i / kMeanPlanes : i / kMeanPlanes + 1;  // not the middle
        const int64_t *here = row(i % kMeanPlanes, y),
                      *there = here + (n / 3 - 1) * kPlanePitch + n % 3 - 1;
        // In halves. At most 4 x 48 products of 2^29 meet in a position, so this fits in 32 bits.
        for (int x = 0; x < kPitch; ++x) {
          slopes[half][x] =
              static_cast<int32_t>(static_cast<uint64_t>(there[x] - here[x] + 1024) >> 11);
        }
      }
      for (int x = 0; x < width_; x += kWords) {
        Sums values[2], magnitudes[2], signs = {};
#pragma GCC unroll 2
        for (int half = 0; half < 2; ++half) {
          const Ints value = clamped(load(slopes[half] + x), -kMaxFeature, kMaxFeature);
          values[half] = (Sums)value;
          magnitudes[half] = looked_up(squash_, value < 0 ? -value : value);
          signs |= values[half] >> 31 << half;
        }
        store(&values_[pair][x], paired(values[0], values[1]));
        store(&magnitudes_[pair][x], paired(magnitudes[0], magnitudes[1]));
        store(&by_signs_[pair][x], (signs + pair * kSignsOfPair) * (2 * kRun));
      }
    }
  }

  // Sums are made in 32 bits, over as many channels at a time as are sure to fit: nearly always
  // all.
  static void add_filters(const Tables& tables, const int16_t* block, int64_t* patch) {
    constexpr int kPatch = kMeanPlanes * kMeanTaps * kMeanTaps, kVectors = 12;
    for (int next = 0; next < kMeanChannels;) {
      int channels[kMeanChannels / 2], count = 0;  // the first of each pair that is not zero
      for (int room = UINT16_MAX; next < kMeanChannels; next += 2) {
        const int size = std::abs(block[next]) + std::abs(block[next + 1]);
        if ((room -= size) < 0) break;
        channels[count] = next;
        count += size ? 1 : 0;
      }
      for (int first = 0; first < kPatch; first += kVectors * kWords) {
        Sums totals[kVectors] = {};
        for (int n = 0; n < count; ++n) {
          const Shorts symbols = repeated(load_as<uint32_t>(block + channels[n]));
          const int16_t* taps = &tables.mean_synthesis[channels[n] * kPatch + 2 * first];
#pragma GCC unroll 12
          for (int i = 0; i < kVectors; ++i)
            totals[i] += dot_pairs(symbols, load(taps + i * kShorts));
        }
        alignas(64) int32_t sums[kVectors * kWords];
#pragma GCC unroll 12
        for (int i = 0; i < kVectors; ++i) store(sums + i * kWords, totals[i]);
        for (int i = 0; i < kVectors * kWords; ++i) patch[first + i] += sums[i];
      }
    }
  }

  int64_t* row(int plane, int y) {
    return &planes_[plane * area_ + (y + 1) * kPlanePitch + kOverhang];
  }

  const int16_t* squash_;
  int width_, area_;
  std::vector<int64_t> planes_;  // as far as this tile alone knows them, in 2^-12, with a border
  alignas(64) uint32_t values_[kPairs][kPitch], magnitudes_[kPairs][kPitch];
  alignas(64) uint32_t by_signs_[kPairs][kPitch];  // where in a run of the summary's weights
};

}  // namespace tdnet::TDNET_SET
