// The loops of the search for exact pixels. tdnet.exact gives their reasons. Arrays are row by row.
#pragma once

#include <numeric>

#include "picture.h"

namespace tdnet::exact {

// For each pair of colours, the largest difference in any channel.
inline void steps(const Colour* first, const Colour* second, size_t count, uint8_t* largest) {
  constexpr size_t kAtOnce = 256;
  for (size_t start = 0; start < count; start += kAtOnce) {
    const size_t length = std::min(kAtOnce, count - start);
    const auto* a = reinterpret_cast<const uint8_t*>(first + start);
    const auto* b = reinterpret_cast<const uint8_t*>(second + start);
    uint8_t sizes[4 * kAtOnce];
    for (size_t i = 0; i < 4 * length; ++i) {
      const uint8_t u = a[i], v = b[i];
      sizes[i] = (u > v ? u : v) - (u > v ? v : u);
    }
    for (size_t i = 0; i < length; ++i) {
      const uint8_t low = std::max(sizes[4 * i], sizes[4 * i + 1]);
      const uint8_t high = std::max(sizes[4 * i + 2], sizes[4 * i + 3]);
      largest[start + i] = low > high ? low : high;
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
  const size_t wanted = std::accumulate(starts, starts + count, size_t{0});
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
