// A deep picture's signal as bytes for an ordinary screen.
#pragma once

namespace tdnet::TDNET_SET {

constexpr size_t kRun = 128;  // pixels; each step is a loop over these, which compilers vectorise

// `count` is at most 3 kRun. NaN counts as 0.
template <class Value>
TDNET_INLINE void look_up(deep::Table<Value> table, const float* points, size_t count,
                          Value* __restrict found) {
  int places[3 * kRun];
  for (size_t i = 0; i < count; ++i) {
    const float place = points[i] * table.last + 0.5f, above = place > 0 ? place : 0;
    places[i] = static_cast<int>(above < table.last ? above : table.last);
  }
#pragma GCC unroll 8
  for (size_t i = 0; i < count; ++i) found[i] = table.values[places[i]];
}

template <int kPlanes>
TDNET_INLINE void tone_map(const deep::Showing& showing, const float* signal, size_t pixels,
                           uint8_t* shown) {
  constexpr float kKnee = 0.6f, kRoom = 1 - kKnee, kLuminance[] = {0.2627f, 0.678f, 0.0593f};
  float light[kPlanes * kRun], factors[kRun], luminances[kRun];
  look_up(showing.light, signal, kPlanes * pixels, light);
  const float *red = light, *green = light + kPlanes / 2, *blue = light + kPlanes - 1;
  if (showing.gain.values) {
    for (size_t i = 0, at = 0; i < pixels; ++i, at += kPlanes)
      luminances[i] = kLuminance[0] * red[at] + kLuminance[1] * green[at] + kLuminance[2] * blue[at];
    look_up(showing.gain, luminances, pixels, factors);
  } else {
    std::fill_n(factors, pixels, 1.0f);
  }
  if (showing.peak > 1) {  // one factor for the three colours keeps the hue
    const float ease = kRoom * kRoom / ((showing.peak - kKnee) * (showing.peak - kKnee));
    float mosts[kRun];
    for (size_t i = 0, at = 0; i < pixels; ++i, at += kPlanes) {
      const float first = red[at], second = green[at], third = blue[at];
      const float two = first > second ? first : second;
      const float most = factors[i] * (two > third ? two : third);
      mosts[i] = most > kKnee ? most : kKnee;
    }
    for (size_t i = 0; i < pixels; ++i) {
      const float most = mosts[i], above = (most - kKnee) * (1 / kRoom), sum = 1 + above;
      factors[i] *= (kKnee * sum + kRoom * above * (1 + above * ease)) / (sum * most);
    }
  }
  for (size_t i = 0; i < pixels; ++i) {
    for (int c = 0; c < kPlanes; ++c) light[kPlanes * i + c] *= factors[i];
  }
  look_up(showing.levels, light, kPlanes * pixels, shown);
}

// There are one or three planes.
inline void show(const deep::Showing& showing, const float* signal, size_t pixels, int planes,
                 uint8_t* shown) {
  for (size_t i = 0; i < pixels; i += kRun, signal += planes * kRun, shown += planes * kRun) {
    const size_t count = std::min(kRun, pixels - i);
    if (!showing.light.values) {
      look_up(showing.levels, signal, planes * count, shown);
    } else if (planes == 1) {
      tone_map<1>(showing, signal, count, shown);
    } else {
      tone_map<3>(showing, signal, count, shown);
    }
  }
}

}  // namespace tdnet::TDNET_SET
