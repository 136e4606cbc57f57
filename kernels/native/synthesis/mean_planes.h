// The three mean planes, from the symbols of their blocks. The twin of MeanScale and of
// lapped.synthesise_means in train/.
#pragma once

namespace tdnet::TDNET_SET {

// Planes of one float a position, over a box that may reach outside the picture. A loop may take
// whole vectors from any position in the box and look one position further.
class Planes {
 public:
  Planes(const Box& box, int count)
      : box_(box),
        pitch_(box.width() + 2),
        area_(round_up((box.height() + 2) * pitch_ + 2 + kChunk + kWords, kBundle)),
        floats_(count * area_) {}

  const Box& box() const { return box_; }
  int pitch() const { return pitch_; }
  int area() const { return area_; }
  int span() const { return box_.height() * pitch_; }  // from the first position past the last

  int index(int plane, int y, int x) const {
    return plane * area_ + (y - box_.top + 1) * pitch_ + x - box_.left + 1;
  }
  float* at(int plane, int y, int x) { return floats_.data() + index(plane, y, x); }
  const float* at(int plane, int y, int x) const { return floats_.data() + index(plane, y, x); }
  float* first(int plane) { return at(plane, box_.top, box_.left); }
  const float* first(int plane) const { return at(plane, box_.top, box_.left); }

  // Gives the positions next to `grid` the values at its edge.
  void repeat_edges_of(const Box& grid, int plane) {
    const Box inside = box_.overlap(grid);
    repeat_edges(at(plane, inside.top, inside.left), inside.height(), inside.width(), pitch_);
  }

 private:
  Box box_;
  int pitch_, area_;
  Aligned<float> floats_;
};

class MeanScale {
 public:
  MeanScale(const SynthesisWeights& weights, const Step& step)
      : gains_(weights.mean_log_gains.at(step.feature)),
        growth_(weights.mean_log_growth.at(step.feature)) {
    for (int c = 0; c < kMeanChannels; c += kWords) store(&gains_[c], gain_of(load(&gains_[c])));
    for (float& growth : growth_) growth = step.size * std::exp(growth);
  }

  // In each plane, all but the block's own mean are worth more the larger they are together.
  void expand(const int16_t* symbols, float* coefficients) const {
    for (int p = 0; p < kMeanPlanes; ++p) {
      int64_t energy = 0;
      for (int c = kMeanPlanes + p; c < kMeanChannels; c += kMeanPlanes)
        energy += symbols[c] * symbols[c];
      const float stretch = 1 + growth_[p] * std::sqrt(static_cast<float>(energy) + kEnergyFloor);
      coefficients[p] = symbols[p] * gains_[p];
      for (int c = kMeanPlanes + p; c < kMeanChannels; c += kMeanPlanes) {
        coefficients[c] = symbols[c] * stretch * gains_[c];
      }
    }
  }

 private:
  static constexpr float kEnergyFloor = 1e-4f;
  Aligned<float> gains_, growth_;
};

// The sum of a block's filters: [plane][8][8].
TDNET_INLINE void mean_patch(const SynthesisWeights& weights, const float* coefficients,
                             float* patch) {
  constexpr int kPatch = kMeanPlanes * kMeanTaps * kMeanTaps, kVectors = 12;
  int channels[kMeanChannels], count = 0;
  for (int c = 0; c < kMeanChannels; ++c) {
    channels[count] = c;
    count += coefficients[c] != 0 ? 1 : 0;
  }
  for (int first = 0; first < kPatch; first += kVectors * kWords) {
    Floats sums[kVectors] = {};
    for (int n = 0; n < count; ++n) {
      const float* filter = &weights.mean_filters[channels[n] * kPatch + first];
      for (int i = 0; i < kVectors; ++i)
        sums[i] += coefficients[channels[n]] * load(filter + i * kWords);
    }
    for (int i = 0; i < kVectors; ++i) store(patch + first + i * kWords, sums[i]);
  }
}

// The planes are right within `wanted`. What a filter has beyond the picture is folded back.
inline Planes mean_planes(const SynthesisWeights& weights, const Latent& latent, const Step& step,
                          const Box& wanted) {
  constexpr int kOverhang = kMeanBlock / 2;
  const Box blocks = wanted.grown(kOverhang).overlap(latent.grid()).in_squares(kMeanBlock);
  Planes planes(blocks.times(kMeanBlock).grown(std::max(kOverhang, kDetailReach)), kMeanPlanes);
  const MeanScale scale(weights, step);
  for (int top = blocks.top * kMeanBlock; top < blocks.bottom * kMeanBlock; top += kMeanBlock) {
    for (int left = blocks.left * kMeanBlock; left < blocks.right * kMeanBlock;
         left += kMeanBlock) {
      const LatentTile& tile = latent.tile_at(top, left);
      const int block =
          (top % kMaxTileSide * tile.width / kMeanBlock + left % kMaxTileSide) / kMeanBlock;
      alignas(64) float coefficients[kMeanChannels], patch[kMeanPlanes][kMeanTaps][kMeanTaps];
      scale.expand(&tile.mean_blocks[block * kMeanChannels], coefficients);
      mean_patch(weights, coefficients, &patch[0][0][0]);
      const bool folds = left == 0 || left + kMeanBlock == latent.width;
      for (int p = 0; p < kMeanPlanes; ++p) {
        for (int i = 0; i < kMeanTaps; ++i) {
          float* row = planes.at(p, mirrored(top + i - kOverhang, latent.height), left);
          for (int j = 0; folds && j < kMeanTaps; ++j) {
            row[mirrored(left + j - kOverhang, latent.width) - left] += patch[p][i][j];
          }
          for (int j = 0; !folds && j < kMeanTaps; j += 4) {
            float* to = row + j - kOverhang;
            store(to, load_as<Vector<float, 4>>(to) + load_as<Vector<float, 4>>(&patch[p][i][j]));
          }
        }
      }
    }
  }
  for (int p = 0; p < kMeanPlanes; ++p) planes.repeat_edges_of(latent.grid(), p);
  return planes;
}

}  // namespace tdnet::TDNET_SET
