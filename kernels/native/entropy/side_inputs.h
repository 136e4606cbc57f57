// The mean planes are coded first, and their slopes then help to predict the detail.
#pragma once

namespace tdnet::TDNET_SET {

// The planes as far as this tile alone knows them, in 2^-12: [kMeanPlanes][height + 2][width + 2].
// The border repeats the edge.
inline std::vector<int64_t> tile_mean_planes(const Tables& tables, const int16_t* block, int height,
                                             int width) {
  constexpr int kPatch = kMeanTaps * kMeanTaps * kMeanPlanes, kOverhang = kMeanBlock / 2;
  const int pitch = width + 2, area = (height + 2) * pitch;
  std::vector<int64_t> planes(kMeanPlanes * area);
  for (int top = 0; top < height; top += kMeanBlock) {
    for (int left = 0; left < width; left += kMeanBlock, block += kMeanChannels) {
      alignas(64) int64_t patch[kPatch] = {};
      for (int c = 0; c < kMeanChannels; ++c) {
        if (!block[c]) continue;
        const int32_t* taps = &tables.mean_synthesis[c * kPatch];
        for (int i = 0; i < kPatch; ++i) patch[i] += block[c] * taps[i];
      }
      const int64_t* tap = patch;
      for (int i = 0; i < kMeanTaps; ++i) {
        int64_t* row = &planes[(mirrored(top + i - kOverhang, height) + 1) * pitch + 1];
        for (int j = 0; j < kMeanTaps; ++j) {
          const int x = mirrored(left + j - kOverhang, width);
          for (int p = 0; p < kMeanPlanes; ++p) row[p * area + x] += *tap++;
        }
      }
    }
  }
  for (int p = 0; p < kMeanPlanes; ++p) repeat_edges(&planes[p * area + pitch + 1], height, width, pitch);
  return planes;
}

// Each position's differences to its eight neighbours, in halves: [kSideInputs][height][width].
inline std::vector<int16_t> side_inputs(const Tables& tables, const int16_t* blocks, int height,
                                        int width) {
  const std::vector<int64_t> planes = tile_mean_planes(tables, blocks, height, width);
  const int pitch = width + 2, area = (height + 2) * pitch;
  std::vector<int16_t> slopes(kSideInputs * height * width);
  int16_t* out = slopes.data();
  for (int n = 0; n < 9; ++n) {
    if (n == 4) continue;
    for (int p = 0; p < kMeanPlanes; ++p) {
      for (int y = 0; y < height; ++y, out += width) {
        const int64_t* here = &planes[p * area + (y + 1) * pitch + 1];
        const int64_t* there = here + (n / 3 - 1) * pitch + n % 3 - 1;
        for (int x = 0; x < width; ++x) {
          // At most 4 x 48 products of 2^29 meet in a position, so a slope fits in 32 bits.
          const auto slope = static_cast<int32_t>(static_cast<uint64_t>(there[x] - here[x] + 1024) >> 11);
          out[x] = static_cast<int16_t>(std::min(std::max(slope, -kMaxFeature), kMaxFeature));
        }
      }
    }
  }
  return slopes;
}

}  // namespace tdnet::TDNET_SET
