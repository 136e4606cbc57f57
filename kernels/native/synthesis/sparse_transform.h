// The lapped synthesis, as the sum of the filters of the coefficients that are not zero.
//
// A filter covers 4 x 4 cells, and is even or odd about its middle row and column. So a position
// adds up only top left quarters, in one sum for each of the four symmetries, and then mirrors
// those.
#pragma once

namespace tdnet::TDNET_SET {

class SparseTransform {
 public:
  // Beyond the picture, `area` holds mirror images of the nearest position inside.
  SparseTransform(const SynthesisWeights& weights, const Latent& latent, const Planes& means,
                  const Box& area)
      : weights_(weights), latent_(latent), means_(means), area_(area), ends_(area.width()) {}

  // Row n of the area adds to the rows 2n and 2n + 1 of `cells`, and starts the next two. The same
  // goes for columns. `map` must have started this row.
  void add_row(int y, StepMap& map, CellRows& cells) {
    const int row = std::clamp(y, 0, latent_.height - 1);
    list_coefficients(row, map);
    Bundles rows[4][2];
    for (int n = 0; n < 8; ++n) rows[n / 2][n % 2] = cells.at(2 * (y - area_.top) + n / 2, n % 2);
    for (int position = 0, first = 0; position < area_.width(); first = ends_[position++]) {
      const int x = area_.left + position, column = std::clamp(x, 0, latent_.width - 1);
      add_detail(first, ends_[position]);
      if (row != y || column != x) mirror_sums(row != y, column != x);
      spread(means_.at(0, row, column), rows, position * kBundle);
    }
  }

 private:
  // The row's detail, times its gains.
  void list_coefficients(int row, StepMap& map) {
    int count = 0;
    for (int position = 0; position < area_.width(); ++position) {
      const int column = std::clamp(area_.left + position, 0, latent_.width - 1);
      const LatentTile& tile = latent_.tile_at(row, column);
      const int* start =
          &tile.detail.starts[row % kMaxTileSide * tile.width + column % kMaxTileSide];
      if (const size_t needed = count + kDetailChannels + kWords; needed > values_.size()) {
        channels_.resize(2 * needed);
        values_.resize(2 * needed);
        log_gains_.resize(2 * needed);
      }
      for (int entry = start[0], end = start[1]; entry < end; ++entry, ++count) {
        const int channel = tile.detail.channels[entry];
        channels_[count] = static_cast<int16_t>(kMeanPlanes + channel);
        values_[count] = tile.detail.values[entry];
        log_gains_[count] = map.log_gain(position, channel);
      }
      ends_[position] = count;
    }
    for (int i = 0; i < count; i += kWords) {
      store(&values_[i], load(&values_[i]) * gain_of(load(&log_gains_[i])));
    }
  }

  TDNET_INLINE void add_detail(int first, int end) {
    for (int entry = first; entry < end; ++entry) {
      const int channel = channels_[entry];
      const float *quarter = &weights_.quarters[channel * kQuarter], value = values_[entry];
      float* sums = sums_[weights_.symmetries[channel]];
#pragma GCC unroll 48
      for (int i = 0; i < kQuarter; i += kWords)
        store(sums + i, load(sums + i) + value * load(quarter + i));
    }
  }

  void mirror_sums(bool vertically, bool horizontally) {
    for (int symmetry = 1; symmetry < 4; ++symmetry) {
      if ((vertically && symmetry / 2) == (horizontally && symmetry % 2)) continue;
      for (float& sum : sums_[symmetry]) sum = -sum;
    }
  }

  // Adds the means, sends the four quarters to their cells, and leaves the sums at zero.
  TDNET_INLINE void spread(const float* mean, const Bundles (&rows)[4][2], int offset) {
    // Within a cell, mirroring flips two bits of a pixel's index. A narrow vector has only some.
    constexpr int kAcross = kCell - 1, kDown = kBundle - kCell;
    constexpr int kDownInVector = kDown % kWords, kDownByVectors = kDown - kDownInVector;
    const float means[] = {mean[0], mean[means_.area()], mean[2 * means_.area()]};
    const float* const quarters = weights_.quarters.data();
#pragma GCC unroll 4
    for (int cell = 0; cell < 4; ++cell) {
      const int y = cell / 2, x = cell % 2;
      for (int p = 0; p < kMeanPlanes; ++p) {
        float* top_left = rows[y][x][p] + offset;
        float* top_right = rows[y][1 - x][p] + offset + kBundle;
        float* bottom_left = rows[3 - y][x][p] + offset;
        float* bottom_right = rows[3 - y][1 - x][p] + offset + kBundle;
        for (int i = 0; i < kBundle; i += kWords) {
          const int at = (cell * kMeanPlanes + p) * kBundle + i, below = i ^ kDownByVectors;
          Floats sums[4];
          for (int symmetry = 0; symmetry < 4; ++symmetry) {
            sums[symmetry] = load(sums_[symmetry] + at);
            store(sums_[symmetry] + at, Floats{});
          }
          for (int c = 0; c < kMeanPlanes; ++c)
            sums[0] += means[c] * load(quarters + c * kQuarter + at);
          const Floats even_left = sums[0] + sums[1], even_right = sums[0] - sums[1];
          const Floats odd_left = sums[2] + sums[3], odd_right = sums[2] - sums[3];
          store(top_left + i, load(top_left + i) + (even_left + odd_left));
          store(top_right + i, load(top_right + i) + swapped<kAcross>(even_right + odd_right));
          store(bottom_left + below,
                load(bottom_left + below) + swapped<kDownInVector>(even_left - odd_left));
          store(bottom_right + below, swapped<kDownInVector | kAcross>(even_right - odd_right));
        }
      }
    }
  }

  const SynthesisWeights& weights_;
  const Latent& latent_;
  const Planes& means_;
  const Box area_;
  std::vector<int> ends_;  // of each position's entries in the three lists
  std::vector<int16_t> channels_;
  Aligned<float> values_, log_gains_;
  alignas(64) float sums_[4][kQuarter] = {};
};

}  // namespace tdnet::TDNET_SET
