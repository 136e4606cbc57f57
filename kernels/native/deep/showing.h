// A deep picture's signal as bytes for an ordinary screen, by the rules of docs/format.md.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>

namespace tdnet::deep {

constexpr size_t kRun = 128;  // pixels; each step is a loop over these, which compilers vectorise

// A function's values at evenly spaced points from 0 to 1.
template <class Value>
struct Table {
  const Value* values;
  float last;  // its index

  // `count` is at most kRun. NaN counts as 0.
  template <size_t kStride = 1>
  void look_up(const float* points, size_t count, Value* found) const {
    const Table table = *this;  // what is written might be its own
    int places[kRun];
    for (size_t i = 0; i < count; ++i) {
      const float place = points[i] * table.last + 0.5f, above = place > 0 ? place : 0;
      places[i] = static_cast<int>(above < table.last ? above : table.last);
    }
    for (size_t i = 0; i < count; ++i) found[i * kStride] = table.values[places[i]];
  }
};

inline void look_up(const float* signal, size_t count, Table<uint8_t> table, uint8_t* shown) {
  for (size_t i = 0; i < count; i += kRun) {
    table.look_up(signal + i, std::min(kRun, count - i), shown + i);
  }
}

struct ToneMap {
  Table<float> light;     // by the signal
  Table<float> gain;      // by the luminance, for HLG; or no values
  Table<uint8_t> levels;  // by the light that is shown
  float peak;

  template <int kPlanes>
  void apply(const float* signal, size_t pixels, uint8_t* shown) const {
    for (size_t i = 0; i < pixels; i += kRun) {
      apply_to_run<kPlanes>(signal + i * kPlanes, std::min(kRun, pixels - i), shown + i * kPlanes);
    }
  }

  template <int kPlanes>
  void apply_to_run(const float* signal, size_t count, uint8_t* shown) const {
    constexpr float kKnee = 0.6f, kRoom = 1 - kKnee, kLuminance[] = {0.2627f, 0.678f, 0.0593f};
    float planes[kPlanes][kRun], factors[kRun];
    for (int c = 0; c < kPlanes; ++c) {
      for (size_t i = 0; i < count; ++i) factors[i] = signal[i * kPlanes + c];
      light.look_up(factors, count, planes[c]);
    }
    const auto scale = [&] {
      for (auto& plane : planes) {
        for (size_t i = 0; i < count; ++i) plane[i] *= factors[i];
      }
    };
    const float *red = planes[0], *green = planes[kPlanes / 2], *blue = planes[kPlanes - 1];
    if (gain.values) {
      for (size_t i = 0; i < count; ++i) {
        factors[i] = kLuminance[0] * red[i] + kLuminance[1] * green[i] + kLuminance[2] * blue[i];
      }
      gain.look_up(factors, count, factors);
      scale();
    }
    if (peak > 1) {  // one factor for the three colours keeps the hue
      const float ease = kRoom * kRoom / ((peak - kKnee) * (peak - kKnee));
      for (size_t i = 0; i < count; ++i) {
        factors[i] = std::max(std::max(red[i], green[i]), std::max(blue[i], kKnee));
      }
      for (size_t i = 0; i < count; ++i) {
        const float most = factors[i], above = (most - kKnee) * (1 / kRoom), sum = 1 + above;
        factors[i] = (kKnee * sum + kRoom * above * (1 + above * ease)) / (sum * most);
      }
      scale();
    }
    for (int c = 0; c < kPlanes; ++c) levels.look_up<kPlanes>(planes[c], count, shown + c);
  }
};

}  // namespace tdnet::deep
