// A deep picture's signal as bytes for an ordinary screen, by the rules of docs/format.md.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>

namespace tdnet::deep {

// A function's values at evenly spaced points from 0 to 1.
template <class Value>
struct Table {
  const Value* values;
  float last;  // its index

  Value at(float x) const {
    return values[static_cast<int>(std::min(std::max(0.0f, x), 1.0f) * last + 0.5f)];  // NaN is 0
  }
};

inline void look_up(const float* signal, size_t count, Table<uint8_t> table, uint8_t* shown) {
  for (size_t i = 0; i < count; ++i) shown[i] = table.at(signal[i]);
}

struct ToneMap {
  Table<float> light;     // by the signal
  Table<float> gain;      // by the luminance, for HLG; or no values
  Table<uint8_t> levels;  // by the light that is shown
  float peak;

  template <int kPlanes>
  void apply(const float* signal, size_t pixels, uint8_t* shown) const {
    constexpr float kKnee = 0.6f, kRoom = 1 - kKnee, kLuminance[] = {0.2627f, 0.678f, 0.0593f};
    const ToneMap map = *this;  // the bytes that are written might be its own
    const float ease = kRoom * kRoom / ((peak - kKnee) * (peak - kKnee));
    for (size_t i = 0; i < pixels; ++i, signal += kPlanes, shown += kPlanes) {
      float own[kPlanes], most = 0, luminance = 0;
      for (int c = 0; c < kPlanes; ++c) {
        own[c] = map.light.at(signal[c]);
        most = std::max(most, own[c]);
        luminance += own[c] * (kPlanes == 1 ? 1 : kLuminance[c]);
      }
      float factor = map.gain.values ? map.gain.at(luminance) : 1;
      most *= factor;
      if (map.peak > 1 && most > kKnee) {  // one factor for the three colours keeps the hue
        const float above = (most - kKnee) * (1 / kRoom);
        factor *= (kKnee * (1 + above) + kRoom * above * (1 + above * ease)) / ((1 + above) * most);
      }
      for (int c = 0; c < kPlanes; ++c) shown[c] = map.levels.at(own[c] * factor);
    }
  }
};

}  // namespace tdnet::deep
