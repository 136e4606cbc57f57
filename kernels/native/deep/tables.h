// What the loops of deep pictures are given. The rules are those of docs/format.md.
#pragma once

#include <cstddef>
#include <cstdint>
#include <variant>

namespace tdnet::deep {

// A function's values at evenly spaced points from 0 to 1.
template <class Value>
struct Table {
  const Value* values;
  float last;  // its index
};

struct Showing {
  Table<float> light;     // by the signal; no values if nothing is tone-mapped
  Table<float> gain;      // by the luminance, for HLG; or no values
  Table<uint8_t> levels;  // by the light that is shown, or else by the signal
  float peak;
};

// The fields are those of its twin, Conversion in tdnet/images/deep/values.py.
struct Conversion {
  float scale, shift, lift, power, drop, start, span, least, most;
};

struct Half {
  uint16_t bits;
};

using Samples = std::variant<float*, double*, Half*, uint16_t*, int16_t*>;

}  // namespace tdnet::deep
