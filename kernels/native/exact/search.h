// The loops of the search for exact pixels. tdnet.exact gives their reasons. Arrays are row by row.
#pragma once

#include "picture.h"

namespace tdnet::exact {

// The largest difference from any of the four neighbours, in any channel.
inline void contrast(const Picture& picture, uint8_t* largest) {
  const size_t width = picture.width;
  std::fill_n(largest, picture.height * width, 0);
  std::vector<uint8_t> row(width), above(width);
  const auto raise = [](uint8_t* into, const uint8_t* a, const uint8_t* b, size_t count) {
    for (size_t x = 0; x < count; ++x) {
      const uint8_t step = std::max(a[x], b[x]) - std::min(a[x], b[x]);
      into[x] = std::max(into[x], step);
    }
  };
  for (int plane = 0; width && plane < picture.planes; ++plane) {
    for (int y = 0; y < picture.height; ++y, row.swap(above)) {
      uint8_t* into = largest + y * width;
      picture.read_plane(y, plane, row.data());
      for (uint8_t* side : {into, into + 1}) raise(side, row.data(), row.data() + 1, width - 1);
      if (y == 0) continue;
      for (uint8_t* side : {into, into - width}) raise(side, row.data(), above.data(), width);
    }
  }
}

inline void is_among(const Colour* colours, size_t count, const ColourSet& wanted, bool* found) {
  for (size_t i = 0; i < count; ++i) {
    found[i] = i && colours[i] == colours[i - 1] ? found[i - 1] : wanted.has(colours[i]);
  }
}

// For each of `starts` in turn, how often its patch of 4 x 2 pixels occurs among them, by a hash.
inline std::vector<uint32_t> patch_counts(const Colour* colours, const bool* starts, size_t count,
                                          size_t width) {
  constexpr int kMostHashBits = 23;
  const size_t wanted = std::count(starts, starts + count, true);
  const int shift = 32 - std::min(bit_length(4 * wanted) + 1, kMostHashBits);
  std::vector<uint32_t> slots;
  std::vector<uint16_t> counts(size_t{1} << (32 - shift));
  slots.reserve(wanted);
  for (size_t i = 0; i < count; ++i) {
    if (!starts[i]) continue;
    uint64_t hash = 0;
    for (const size_t up : {size_t{0}, width}) {
      for (size_t back = up; back < up + 4 && back <= i; ++back) {
        hash = (hash + colours[i - back]) * kWideMixer;
      }
    }
    slots.push_back(hash >> 32 >> shift);
  }
  for (const uint32_t slot : slots) counts[slot] += counts[slot] < UINT16_MAX;
  for (uint32_t& slot : slots) slot = counts[slot];
  return slots;
}

// Chambolle and Pock's primal-dual method for the shares, from 0 to 1, that have the most gains
// less the differences between neighbours.
inline void best_shares(const float* gains, size_t height, size_t width, int rounds,
                        float* shares) {
  const size_t count = height * width;
  for (size_t i = 0; i < count; ++i) shares[i] = gains[i] > 0;
  // Entry i of each is for the border above block i, or to its left.
  std::vector<float> down(count + width), across(count + 1), ahead(shares, shares + count);
  const auto within = [](float value, float low) { return std::min(std::max(value, low), 1.0f); };
  for (int round = 0; round < rounds; ++round) {
    for (size_t i = width; i < count; ++i) {
      down[i] = within(down[i] + (ahead[i] - ahead[i - width]) / 2, -1);
    }
    for (size_t i = 1; i < count; ++i) {
      across[i] = within(across[i] + (ahead[i] - ahead[i - 1]) / 2, -1);
    }
    for (size_t i = 0; i < count; i += width) across[i] = 0;
    for (size_t i = 0; i < count; ++i) {
      const float pull = gains[i] + down[i + width] - down[i] + across[i + 1] - across[i];
      const float moved = within(shares[i] + pull / 4, 0);
      ahead[i] = 2 * moved - shares[i];
      shares[i] = moved;
    }
  }
}

}  // namespace tdnet::exact
