// The four transforms of lossless WebP (RFC 9649), undone in place. Pixels are 0xAARRGGBB.
#pragma once

#include <wasm_simd128.h>

#include <utility>
#include <vector>

#include "simd/inline.h"

namespace tdnet::webp {

// One value for each square of 2^bits pixels.
struct Squares {
  uint32_t at(int y, int x) const { return values[(y >> bits) * across + (x >> bits)]; }

  int bits = 0, across = 0;
  std::vector<uint32_t> values;
};

constexpr uint32_t kBlack = 0xFF000000;

constexpr uint32_t added(uint32_t a, uint32_t b) {
  return ((a & 0x7F7F7F7F) + (b & 0x7F7F7F7F)) ^ ((a ^ b) & 0x80808080);
}

constexpr uint32_t mean(uint32_t a, uint32_t b) { return (a & b) + ((a ^ b) >> 1 & 0x7F7F7F7F); }

TDNET_INLINE v128_t widened(uint32_t pixel) {
  return wasm_u16x8_extend_low_u8x16(wasm_u32x4_splat(pixel));
}

TDNET_INLINE uint32_t saturated(v128_t channels) {
  return wasm_u32x4_extract_lane(wasm_u8x16_narrow_i16x8(channels, channels), 0);
}

TDNET_INLINE int distance(uint32_t a, uint32_t b) {
  const v128_t each = wasm_i16x8_abs(wasm_i16x8_sub(widened(a), widened(b)));
  return static_cast<int>(wasm_u64x2_extract_lane(each, 0) * 0x0001000100010001 >> 48);
}

template <int Mode>
TDNET_INLINE uint32_t predicted(uint32_t left, const uint32_t* above) {
  const uint32_t top = above[0], top_left = above[-1], top_right = above[1];
  switch (Mode) {
    case 1: return left;
    case 2: return top;
    case 3: return top_right;
    case 4: return top_left;
    case 5: return mean(mean(left, top_right), top);
    case 6: return mean(left, top_left);
    case 7: return mean(left, top);
    case 8: return mean(top_left, top);
    case 9: return mean(top, top_right);
    case 10: return mean(mean(left, top_left), mean(top, top_right));
    case 11: return distance(top, top_left) < distance(left, top_left) ? left : top;
    case 12:
      return saturated(
          wasm_i16x8_add(widened(left), wasm_i16x8_sub(widened(top), widened(top_left))));
    case 13: {
      const v128_t middle = widened(mean(left, top));
      const v128_t slope = wasm_i16x8_sub(middle, widened(top_left));
      const v128_t half = wasm_i16x8_shr(wasm_i16x8_add(slope, wasm_u16x8_shr(slope, 15)), 1);
      return saturated(wasm_i16x8_add(middle, half));
    }
    default: return kBlack;
  }
}

template <int Mode>
void add_predictions(uint32_t* pixel, const uint32_t* end, int width) {
  for (uint32_t left = pixel[-1]; pixel < end; ++pixel)
    *pixel = left = added(*pixel, predicted<Mode>(left, pixel - width));
}

template <int... Mode>
void undo_prediction(uint32_t* row, int width, int height, const Squares& modes,
                     std::integer_sequence<int, Mode...>) {
  static constexpr decltype(&add_predictions<0>) kByMode[] = {add_predictions<Mode>...};
  row[0] = added(row[0], kBlack);
  for (int x = 1; x < width; ++x) row[x] = added(row[x], row[x - 1]);
  for (int y = 1; y < height; ++y) {
    row += width;
    row[0] = added(row[0], row[-width]);
    for (int x = 1, end; x < width; x = end) {
      end = std::min(((x >> modes.bits) + 1) << modes.bits, width);
      kByMode[modes.at(y, x) >> 8 & 15](row + x, row + end, width);
    }
  }
}

inline void undo_cross_colour(uint32_t* row, int width, int height, const Squares& factors) {
  const auto signed_byte = [](uint32_t word, int n) {
    return static_cast<int32_t>(word << (24 - 8 * n)) >> 24;
  };
  for (int y = 0; y < height; ++y, row += width) {
    for (int left = 0; left < width; left += 1 << factors.bits) {
      const uint32_t factor = factors.at(y, left);
      if (!(factor & 0xFFFFFF)) continue;
      for (int x = left, end = std::min(left + (1 << factors.bits), width); x < end; ++x) {
        const int green = signed_byte(row[x], 1);
        const uint32_t red = (row[x] >> 16) + (signed_byte(factor, 0) * green >> 5);
        const uint32_t blue = row[x] + (signed_byte(factor, 1) * green >> 5) +
                              (signed_byte(factor, 2) * signed_byte(red, 0) >> 5);
        row[x] = (row[x] & 0xFF00FF00) | (red & 255) << 16 | (blue & 255);
      }
    }
  }
}

inline void add_green(uint32_t* pixels, int count) {
  for (int i = 0; i < count; ++i) pixels[i] = added(pixels[i], (pixels[i] >> 8 & 255) * 0x10001);
}

// Each packed pixel's green holds 2^bits indices. Going backwards, none is overwritten unread.
inline void look_up_colours(uint32_t* pixels, int width, int height, const Squares& palette) {
  const int bits = palette.bits, depth = 8 >> bits, mask = (1 << depth) - 1;
  const uint32_t* colours = palette.values.data();
  for (int y = height - 1; y >= 0; --y) {
    const uint32_t* packed = pixels + y * palette.across;
    uint32_t* row = pixels + y * width;
    for (int x = width - 1; x >= 0; --x)
      row[x] = colours[packed[x >> bits] >> (8 + (x * depth & 7)) & mask];
  }
}

}  // namespace tdnet::webp
