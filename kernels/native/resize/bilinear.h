// Resizes within a level of Pillow's BILINEAR: with a triangle that widens as the picture shrinks.
// Columns go first, where whole rows are vectors, and nothing is rounded until the end.
#pragma once

namespace tdnet::TDNET_SET {

// Every result takes `count` samples along one axis, some of which may have no weight.
struct Taps {
  Taps(int samples, int results) : firsts(results) {
    const double scale = static_cast<double>(samples) / results, reach = std::max(scale, 1.0);
    count = std::min(static_cast<int>(std::ceil(2 * reach)), samples);
    weights.resize(static_cast<size_t>(results) * count);
    float* own = weights.data();
    for (int result = 0; result < results; ++result, own += count) {
      const double centre = (result + 0.5) * scale - 0.5;
      const int first = static_cast<int>(std::floor(centre - reach)) + 1;
      firsts[result] = std::clamp(first, 0, samples - count);
      double total = 0;
      for (int i = 0; i < count; ++i) {
        own[i] = static_cast<float>(std::max(reach - std::abs(firsts[result] + i - centre), 0.0));
        total += own[i];
      }
      for (int i = 0; i < count; ++i) own[i] *= static_cast<float>(1 / total);
    }
  }

  int count;
  std::vector<int> firsts;
  std::vector<float> weights;
};

// Each pixel reads and writes a fourth float, so both rows have one to spare. A `Count` of 0 stands
// for any.
template <int Planes, int Count>
inline void resize_row(const float* row, const Taps& taps, float* out) {
  const int count = Count ? Count : taps.count;
  const float* weights = taps.weights.data();
  for (const int first : taps.firsts) {
    Quad sum = 0.5f - Quad{};
    for (int i = 0; i < count; ++i) {
      const float* sample = row + static_cast<size_t>(first + i) * Planes;
      sum += *weights++ * (Planes == 1 ? *sample - Quad{} : load_as<Quad>(sample));
    }
    store(out, sum);
    out += 3;
  }
}

inline void resize(const BytePicture<const uint8_t>& source, const BytePicture<uint8_t>& target) {
  const Taps down(source.height, target.height), across(source.width, target.width);
  const size_t length = static_cast<size_t>(source.width) * source.planes;
  const size_t new_length = static_cast<size_t>(target.width) * 3;
  const auto along_row = source.planes == 1  ? resize_row<1, 0>
                         : across.count == 2 ? resize_row<3, 2>
                         : across.count == 3 ? resize_row<3, 3>
                         : across.count == 4 ? resize_row<3, 4>
                                             : resize_row<3, 0>;
  Aligned<float> wide(length + 1), resized(new_length + 1);
  const float* weights = down.weights.data();
  for (int y = 0; y < target.height; ++y) {
    float* __restrict__ const sums = wide.data();
    const uint8_t* __restrict__ row = source.pixels + down.firsts[y] * length;
    const float first = *weights++;
    for (size_t x = 0; x < length; ++x) sums[x] = first * row[x];
    for (int i = 1; i < down.count; ++i) {
      const float weight = *weights++;
      row += length;
      for (size_t x = 0; weight != 0 && x < length; ++x) sums[x] += weight * row[x];
    }
    along_row(sums, across, resized.data());
    const float* __restrict__ const levels = resized.data();
    uint8_t* __restrict__ const out = target.pixels + y * new_length;
    for (size_t x = 0; x < new_length; ++x) {
      out[x] = static_cast<uint8_t>(std::min(static_cast<int>(levels[x]), 255));
    }
  }
}

}  // namespace tdnet::TDNET_SET
