// Spreading the known values of a plane smoothly over the others.
#pragma once

#include "picture.h"

namespace tdnet::exact {

struct PartlyKnown {
  PartlyKnown(size_t height, size_t width)
      : height(height), width(width), values(height * width), known(height * width) {}

  size_t height, width;
  std::vector<uint8_t> values, known;  // the second is 0 or 1
};

// The mean of the known values in each 2 x 2. At an odd edge, the last ones count twice.
inline PartlyKnown halved(const PartlyKnown& plane) {
  PartlyKnown half((plane.height + 1) / 2, (plane.width + 1) / 2);
  const size_t width = plane.width;
  std::vector<uint16_t> totals(width), counts(width);
  for (size_t y = 0; y < half.height; ++y) {
    const size_t below = 2 * y + 1 < plane.height ? width : 0;
    const uint8_t *values = &plane.values[2 * y * width], *known = &plane.known[2 * y * width];
    for (size_t x = 0; x < width; ++x) {
      totals[x] = values[x] * known[x] + values[x + below] * known[x + below];
      counts[x] = known[x] + known[x + below];
    }
    for (size_t x = 0; x < half.width; ++x) {
      constexpr int kShares[] = {0, 1 << 16, 1 << 15, (1 << 16) / 3, 1 << 14};
      const size_t right = std::min(2 * x + 1, width - 1);
      const int count = counts[2 * x] + counts[right], total = totals[2 * x] + totals[right];
      half.values[y * half.width + x] = (total * kShares[count] + (1 << 15)) >> 16;
      half.known[y * half.width + x] = count > 0;
    }
  }
  return half;
}

// Puts `guess(x)` into the unknown places of a row.
template <class Guess>
void fill_row(PartlyKnown& plane, size_t y, Guess guess) {
  uint8_t* __restrict values = &plane.values[y * plane.width];
  const uint8_t* known = &plane.known[y * plane.width];
  for (size_t x = 0, end = plane.width; x < end; ++x) {
    const uint8_t guessed = guess(x);
    values[x] = known[x] ? values[x] : guessed;
  }
}

// Bilinear, with weights of 3 and 1 each way.
inline void fill_from_half(PartlyKnown& plane, const PartlyKnown& half) {
  const size_t width = half.width;
  std::vector<uint16_t> between(width + 2), enlarged(2 * width);
  for (size_t y = 0; y < plane.height; ++y) {
    const size_t other = y % 2 ? std::min(y / 2 + 1, half.height - 1) : y / 2 - (y > 0);
    const uint8_t *near = &half.values[y / 2 * width], *far = &half.values[other * width];
    for (size_t x = 0; x < width; ++x) between[x + 1] = 3 * near[x] + far[x];
    between[0] = between[1];
    between[width + 1] = between[width];
    for (size_t x = 0; x < width; ++x) {
      enlarged[2 * x] = 3 * between[x + 1] + between[x];
      enlarged[2 * x + 1] = 3 * between[x + 1] + between[x + 2];
    }
    fill_row(plane, y, [sums = enlarged.data()](size_t x) { return (sums[x] + 8) / 16; });
  }
}

// The mean of each 3 x 3.
inline void smooth(PartlyKnown& plane) {
  const size_t width = plane.width;
  const std::vector<uint8_t> before = plane.values;
  std::vector<uint16_t> columns(width + 2);
  for (size_t y = 0; y < plane.height; ++y) {
    const uint8_t *row = &before[y * width], *above = y ? row - width : row;
    const uint8_t* below = y + 1 < plane.height ? row + width : row;
    for (size_t x = 0; x < width; ++x) columns[x + 1] = above[x] + row[x] + below[x];
    columns[0] = columns[1];
    columns[width + 1] = columns[width];
    fill_row(plane, y, [sums = columns.data()](size_t x) {
      return static_cast<uint16_t>(sums[x] + sums[x + 1] + sums[x + 2] + 4) / 9;
    });
  }
}

// Fills the plane at half its size, enlarges that, and smooths it towards the known values.
inline void fill(PartlyKnown& plane) {
  if (plane.values.size() == 1 || !std::count(plane.known.begin(), plane.known.end(), 0)) return;
  PartlyKnown half = halved(plane);
  fill(half);
  fill_from_half(plane, half);
  smooth(plane);
}

// `filled` is packed, and has the picture's shape.
inline void fill(const Picture& picture, const bool* known, uint8_t* filled) {
  PartlyKnown plane(picture.height, picture.width);
  std::copy_n(known, plane.known.size(), plane.known.begin());
  for (int channel = 0; channel < picture.planes; ++channel) {
    for (int y = 0; y < picture.height; ++y) {
      picture.read_plane(y, channel, plane.values.data() + y * plane.width);
    }
    fill(plane);
    uint8_t* into = filled + channel;
    const int step = picture.planes;
    for (const uint8_t value : plane.values) *into = value, into += step;
  }
}

}  // namespace tdnet::exact
