// Laying a decoded exact piece, which is RGBA, over RGB or grey pixels.
#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>

namespace tdnet::exact {

constexpr size_t kSquare = 8;  // pixels a side: those of one position of the learned layer

// Most runs of a square's width are all clear or all opaque.
enum class Run { kClear, kOpaque, kMixed };

inline Run run_at(const uint8_t* rgba, size_t length) {
  if (length < kSquare) return Run::kMixed;
  constexpr uint64_t kAlphas = 0xFF000000FF000000;
  uint64_t pairs[kSquare / 2];
  std::memcpy(pairs, rgba, sizeof pairs);
  if (((pairs[0] | pairs[1] | pairs[2] | pairs[3]) & kAlphas) == 0) return Run::kClear;
  if ((pairs[0] & pairs[1] & pairs[2] & pairs[3] & kAlphas) == kAlphas) return Run::kOpaque;
  return Run::kMixed;
}

struct AlphaTally {
  // Marks each square in which some pixel is not opaque.
  void add_row(const uint8_t* rgba, size_t width, bool* see_through) {
    for (size_t x = 0; x < width; x += kSquare) {
      const size_t length = width - x < kSquare ? width - x : kSquare;
      const Run run = run_at(rgba + 4 * x, length);
      size_t zeros = run == Run::kClear ? length : 0, solid = run == Run::kOpaque ? length : 0;
      for (size_t i = x; run == Run::kMixed && i < x + length; ++i) {
        zeros += rgba[4 * i + 3] == 0;
        solid += rgba[4 * i + 3] == 255;
      }
      clear += zeros;
      opaque += solid;
      see_through[x / kSquare] |= solid < length;
    }
  }

  size_t clear = 0, opaque = 0;
};

inline uint8_t blended(unsigned over, unsigned under, unsigned alpha) {
  return (over * alpha + under * (255 - alpha) + 127) / 255;
}

inline void blend_row(const uint8_t* rgba, size_t width, uint8_t* rgb) {
  for (size_t x = 0; x < width; x += kSquare, rgba += 4 * kSquare, rgb += 3 * kSquare) {
    const size_t length = width - x < kSquare ? width - x : kSquare;
    const Run run = run_at(rgba, length);
    if (run == Run::kOpaque) {
      // Each alpha is overwritten by the next pixel.
      for (size_t i = 0; i + 1 < kSquare; ++i) std::memcpy(rgb + 3 * i, rgba + 4 * i, 4);
      std::memcpy(rgb + 3 * (kSquare - 1), rgba + 4 * (kSquare - 1), 3);
    }
    for (size_t i = 0; run == Run::kMixed && i < length; ++i) {
      const unsigned alpha = rgba[4 * i + 3];
      for (size_t plane = 0; plane < 3; ++plane) {
        uint8_t& under = rgb[3 * i + plane];
        under = blended(rgba[4 * i + plane], under, alpha);
      }
    }
  }
}

// The same for pixels that lie `pitch` bytes apart. A single plane takes the green.
inline void blend_row(const uint8_t* rgba, size_t width, size_t planes, size_t pitch, uint8_t* out) {
  const uint8_t* colours = rgba + (planes == 1);
  for (size_t x = 0; x < width; ++x) {
    const unsigned alpha = rgba[4 * x + 3];
    for (size_t plane = 0; alpha && plane < planes; ++plane) {
      uint8_t& under = out[pitch * x + plane];
      const uint8_t over = colours[4 * x + plane];
      under = alpha == 255 ? over : blended(over, under, alpha);
    }
  }
}

}  // namespace tdnet::exact
