// The caller's pixels, as the exact layer's encoder reads them.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <vector>

namespace tdnet::exact {

using Colour = uint32_t;  // red, plus green << 8, plus blue << 16

constexpr uint32_t kMixer = 0x9E3779B1;  // 2^32 over the golden ratio
constexpr uint64_t kWideMixer = 0x9E3779B97F4A7C15;

// Grey or RGB, with any strides.
struct Picture {
  const uint8_t* at(int y, int x) const { return first + y * down + x * across; }

  // Grey counts as RGB.
  void read_colours(int y, Colour* colours) const {
    const uint8_t* pixel = at(y, 0);
    const ptrdiff_t step = across, next = planes == 1 ? 0 : deep;
    for (int x = 0, end = width; x < end; ++x, pixel += step) {
      colours[x] = pixel[0] | pixel[next] << 8 | pixel[2 * next] << 16;
    }
  }

  void read_plane(int y, int plane, uint8_t* values) const {
    const uint8_t* value = at(y, 0) + plane * deep;
    const ptrdiff_t step = across;
    for (int x = 0, end = width; x < end; ++x, value += step) values[x] = *value;
  }

  const uint8_t* first;
  int height, width, planes;
  ptrdiff_t down, across, deep;
};

constexpr int green_of(Colour colour) { return colour >> 8 & 255; }

constexpr int bit_length(size_t value) { return value ? 64 - __builtin_clzll(value) : 0; }

// For at most `most` colours.
class ColourSet {
 public:
  explicit ColourSet(size_t most)
      : shift_(32 - bit_length(4 * most + 1)), slots_(size_t{1} << (32 - shift_), kEmpty) {}

  void add(Colour colour) {
    Colour& slot = slots_[slot_of(colour)];
    size_ += slot == kEmpty;
    slot = colour;
  }
  bool has(Colour colour) const { return slots_[slot_of(colour)] != kEmpty; }
  size_t size() const { return size_; }

 private:
  static constexpr Colour kEmpty = ~Colour{0};

  size_t slot_of(Colour colour) const {
    size_t slot = colour * kMixer >> shift_;
    const size_t last = slots_.size() - 1;
    while (slots_[slot] != kEmpty && slots_[slot] != colour) slot = (slot + 1) & last;
    return slot;
  }

  const int shift_;
  std::vector<Colour> slots_;
  size_t size_ = 0;
};

}  // namespace tdnet::exact
