// Lossless WebP (RFC 9649), for the exact layer and alpha.
//
// A browser's own decoder cannot serve. It gives pixels only through a canvas, which multiplies
// them by their alpha and, in some browsers, adds noise against fingerprinting. Node has none.
#include "arrays.h"
#include "exact/blend.h"
#include "exports.h"
#include "prefix_codes.h"
#include "webp_transforms.h"

namespace tdnet::webp {
namespace {

constexpr int kLiterals = 256, kLengthCodes = 24, kDistanceCodes = 40, kNearPlaces = 120;
enum Transform { kPrediction, kCrossColour, kSubtractGreen, kPalette };

struct Codes {
  PrefixCode green, red, blue, alpha, distance;
};

struct Place {
  int left, up;
};

// The first distances name places near a pixel, nearest first.
const std::vector<Place>& near_places() {
  static const std::vector<Place> places = [] {
    std::vector<Place> found;
    for (int square = 1; found.size() < kNearPlaces; ++square) {
      for (int up = 7; up >= 0; --up) {
        for (int left = 8; left >= (up ? -7 : 1); --left) {
          if (left * left + up * up == square) found.push_back({left, up});
        }
      }
    }
    return found;
  }();
  return places;
}

TDNET_INLINE int read_extent(Bits& bits, int symbol) {
  if (symbol < 4) return symbol + 1;
  const int extra = (symbol - 2) / 2;
  return ((2 + symbol % 2) << extra) + bits.read(extra) + 1;
}

void read_pixels(Bits& bits, uint32_t* pixels, int width, int height, bool may_have_groups);

Squares read_squares(Bits& bits, int width, int height) {
  Squares squares;
  squares.bits = 2 + bits.read(3);
  squares.across = divide_up(width, 1 << squares.bits);
  const int down = divide_up(height, 1 << squares.bits);
  squares.values.resize(squares.across * down);
  read_pixels(bits, squares.values.data(), squares.across, down, false);
  return squares;
}

Squares read_palette(Bits& bits, int width) {
  const int count = 1 + bits.read(8), packing = count <= 2 ? 3 : count <= 4 ? 2 : count <= 16;
  Squares palette{packing, divide_up(width, 1 << packing), std::vector<uint32_t>(256)};
  uint32_t* colours = palette.values.data();
  read_pixels(bits, colours, count, 1, false);
  for (int i = 1; i < count; ++i) colours[i] = added(colours[i], colours[i - 1]);
  return palette;
}

std::vector<Codes> read_codes(Bits& bits, Squares& groups, int cached) {
  uint32_t last = 0;
  for (uint32_t& group : groups.values) last = std::max(last, group = group >> 8 & 0xFFFF);
  std::vector<Codes> codes;
  while (codes.size() <= last) {
    codes.push_back({read_code(bits, kLiterals + kLengthCodes + cached), read_code(bits, kLiterals),
                     read_code(bits, kLiterals), read_code(bits, kLiterals),
                     read_code(bits, kDistanceCodes)});
  }
  return codes;
}

// A copy may overlap what it copies, and then repeats it.
TDNET_INLINE void copy_back(uint32_t* to, int back, int length) {
  int i = 0;
  if (back == 1) {
    const v128_t repeated = wasm_v128_load32_splat(to - 1);
    for (; i + 4 <= length; i += 4) wasm_v128_store(to + i, repeated);
  } else if (back >= 4) {
    for (; i + 4 <= length; i += 4) wasm_v128_store(to + i, wasm_v128_load(to + i - back));
  }
#pragma clang loop vectorize(disable) unroll(disable)
  for (; i < length; ++i) to[i] = to[i - back];
}

void read_pixels(Bits& shared_bits, uint32_t* pixels, int width, int height, bool may_have_groups) {
  const bool has_cache = shared_bits.read(1);
  const int cache_bits = has_cache ? shared_bits.read(4) : 0;
  check(!has_cache || (cache_bits >= 1 && cache_bits <= 11));
  std::vector<uint32_t> cache(has_cache ? 1 << cache_bits : 0);
  Squares groups{14, 1, {0}};  // one square over any picture
  if (may_have_groups && shared_bits.read(1)) groups = read_squares(shared_bits, width, height);
  const std::vector<Codes> all_codes = read_codes(shared_bits, groups, cache.size());
  const Place* const near = near_places().data();

  Bits bits = shared_bits;  // nothing points at this one, so it stays in registers
  for (int at = 0, cached = 0, y = 0, x = 0; y < height;) {
    const Codes& codes = all_codes[groups.at(y, x)];
    const int symbol = codes.green.read(bits);
    int length = 1;
    if (symbol < kLiterals) {
      const uint32_t red = codes.red.read(bits), blue = codes.blue.read(bits);
      pixels[at] =
          static_cast<uint32_t>(codes.alpha.read(bits)) << 24 | red << 16 | symbol << 8 | blue;
    } else if (symbol < kLiterals + kLengthCodes) {
      length = read_extent(bits, symbol - kLiterals);
      const int code = read_extent(bits, codes.distance.read(bits));
      const int back = code > kNearPlaces
                           ? code - kNearPlaces
                           : std::max(near[code - 1].up * width + near[code - 1].left, 1);
      check(back <= at && length <= width * height - at);
      copy_back(pixels + at, back, length);
    } else {
      for (; cached < at; ++cached)
        cache[pixels[cached] * 0x1E35A7BD >> (32 - cache_bits)] = pixels[cached];
      pixels[at] = cache[symbol - kLiterals - kLengthCodes];
    }
    at += length;
    for (x += length; x >= width; x -= width, ++y) check(!bits.overran());
  }
  shared_bits = bits;
}

// Reads the remaining transforms and the pixels, and undoes the transforms from the last.
void read_transformed(Bits& bits, uint32_t* pixels, int width, int height, int seen) {
  if (!bits.read(1)) return read_pixels(bits, pixels, width, height, true);
  const int kind = bits.read(2);
  check(!(seen >> kind & 1));
  Squares given;
  if (kind == kPalette) given = read_palette(bits, width);
  if (kind == kPrediction || kind == kCrossColour) given = read_squares(bits, width, height);
  read_transformed(bits, pixels, kind == kPalette ? given.across : width, height, seen | 1 << kind);
  switch (kind) {
    case kPrediction:
      return undo_prediction(pixels, width, height, given, std::make_integer_sequence<int, 16>());
    case kCrossColour: return undo_cross_colour(pixels, width, height, given);
    case kSubtractGreen: return add_green(pixels, width * height);
    case kPalette: return look_up_colours(pixels, width, height, given);
  }
}

}  // namespace

// Fills `pixels` with RGBA. The stream must be of this width and height.
TDNET_EXPORT(decode_webp)
void decode_webp(const uint8_t* stream, size_t size, int width, int height, uint32_t* pixels) {
  Bits bits(stream, size);
  if (bits.read(8) != 0x2F || bits.read(14) != width - 1 || bits.read(14) != height - 1)
    refuse_stream("an exact piece does not have its stated size");
  const uint32_t opaque = bits.read(1) ? 0 : kBlack;
  check(bits.read(3) == 0);
  read_transformed(bits, pixels, width, height, 0);
  for (int i = 0, count = width * height; i < count; ++i) {
    const uint32_t pixel = pixels[i];
    pixels[i] = (pixel & 0xFF00FF00) | (pixel >> 16 & 255) | (pixel & 255) << 16 | opaque;
  }
}

// Checks that a piece holds so many pixels. For each position, row by row, `see_through` says
// whether any of its pixels is not opaque.
TDNET_EXPORT(check_mask)
void check_mask(const uint8_t* rgba, int width, int height, size_t held, bool* see_through) {
  const int across = divide_up(width, exact::kSquare);
  std::fill_n(see_through, across * divide_up(height, exact::kSquare), false);
  exact::AlphaTally tally;
  for (int y = 0; y < height; ++y)
    tally.add_row(rgba + 4 * y * width, width, see_through + y / exact::kSquare * across);
  const size_t area = width * height;
  if (tally.clear != area - held || (held == area && tally.opaque != area))
    refuse_stream("an exact piece does not hold its stated pixels");
}

// A grey piece is its green.
TDNET_EXPORT(spread_green)
void spread_green(uint32_t* pixels, int count) {
  for (int i = 0; i < count; ++i)
    pixels[i] = (pixels[i] & kBlack) | (pixels[i] >> 8 & 255) * 0x10101;
}

}  // namespace tdnet::webp
