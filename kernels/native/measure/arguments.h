// What the loops of SSIMULACRA 2 are given. tdnet/metrics/perception.py has the numbers.
#pragma once

#include <array>
#include <cstdint>

namespace tdnet::measure {

// They are packed, one after the other.
template <class Value>
struct Planes {
  size_t area() const { return static_cast<size_t>(height) * width; }

  Value* first;
  int height, width;
};

using Affine = std::array<std::array<float, 4>, 3>;  // each row ends with its offset

// From linear light to the cones, and from the cones' cube roots to X, Y and B.
struct Colours {
  Affine cones, xyb;
};

constexpr int kTaps = 9;

struct Comparison {
  std::array<float, kTaps> window;
  float structure_floor, band_floor;  // added to the local variances
  int block;                          // the errors are added up over squares of this side
};

// The first three are the metric's errors, and the next three their fourth powers.
enum Sum { kStructure, kAdded, kLost, kMaskedBand = 6, kSums };

}  // namespace tdnet::measure
