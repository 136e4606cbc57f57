// Reads the model's arrays as pack_model.py writes them.
#pragma once

#include <cstring>
#include <list>

#include "arrays.h"

namespace tdnet {

class PackedModel {
 public:
  explicit PackedModel(const uint8_t* bytes) : next_(bytes) {
    read_arrays(tables, integers_, [](uint32_t folded) {
      return static_cast<int32_t>(folded >> 1 ^ (0 - (folded & 1)));
    });
    read_arrays(weights, floats_, [](uint32_t bits) { return __builtin_bit_cast(float, bits); });
    mirror_quarters();
  }

  NamedArrays<int32_t> tables;
  NamedArrays<float> weights;

 private:
  uint32_t number() {
    uint32_t value;
    std::memcpy(&value, next_, sizeof value);
    next_ += sizeof value;
    return value;
  }

  template <class Value, class Convert>
  void read_arrays(NamedArrays<Value>& arrays, std::list<std::vector<Value>>& kept,
                   Convert convert) {
    for (uint32_t left = number(); left > 0; --left) {
      const std::string name(reinterpret_cast<const char*>(next_));
      next_ += name.size() + 1;
      std::vector<size_t> shape(number());
      size_t count = 1;
      for (size_t& side : shape) count *= side = number();
      std::vector<uint32_t> words(count);
      for (uint32_t plane = 0, planes = number(); plane < planes; ++plane, next_ += count) {
        for (size_t i = 0; i < count; ++i) words[i] |= uint32_t{next_[i]} << 8 * plane;
      }
      std::vector<Value>& values = kept.emplace_back(count);
      for (size_t i = 0; i < count; ++i) values[i] = convert(words[i]);
      arrays[name] = {shape, values.data()};
    }
  }

  void mirror_quarters() {
    const ArrayView<float>& quarters = find_array(weights, "synthesis.quarters");
    const float* signs = find_array(weights, "synthesis.signs").values;
    const size_t filters = quarters.shape[0], planes = quarters.shape[1], half = quarters.shape[2];
    std::vector<float>& whole = floats_.emplace_back(filters * planes * 4 * half * half);
    float* out = whole.data();
    for (size_t plane = 0; plane < filters * planes; ++plane) {
      const float down = signs[plane / planes * 2], across = signs[plane / planes * 2 + 1];
      for (size_t y = 0; y < 2 * half; ++y, out += 2 * half) {
        const float* row = quarters.values + (plane * half + std::min(y, 2 * half - 1 - y)) * half;
        for (size_t x = 0; x < half; ++x) {
          out[x] = y < half ? row[x] : row[x] * down;
          out[2 * half - 1 - x] = out[x] * across;
        }
      }
    }
    weights["synthesis"] = {{filters, planes, 2 * half, 2 * half}, whole.data()};
  }

  const uint8_t* next_;
  std::list<std::vector<int32_t>> integers_;
  std::list<std::vector<float>> floats_;
};

}  // namespace tdnet
