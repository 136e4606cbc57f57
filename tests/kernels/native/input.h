// Reads what test_builds.py sends to a test program: 32-bit numbers, and arrays of them.
#pragma once

#include <cstdio>

#include "decoder/decoding.h"

template <class Value>
std::vector<Value> read_values(size_t count) {
  std::vector<Value> values(count);
  if (count && std::fread(values.data(), sizeof(Value), count, stdin) != count) std::abort();
  return values;
}

inline int read_number() { return read_values<int32_t>(1)[0]; }

// Each array has exactly the memory that its shape states, so that any overrun meets a guard.
template <class Value>
struct OwnedArrays {
  struct Array {
    std::vector<size_t> shape;
    std::vector<Value> values;
  };

  static OwnedArrays read() {
    OwnedArrays read;
    for (int left = read_number(); left > 0; --left) {
      const std::vector<char> name = read_values<char>(read_number());
      Array& array = read.arrays[{name.begin(), name.end()}];
      for (const int32_t side : read_values<int32_t>(read_number())) array.shape.push_back(side);
      array.values = read_values<Value>(read_number());
    }
    return read;
  }

  tdnet::NamedArrays<Value> views() const {
    tdnet::NamedArrays<Value> views;
    for (const auto& [name, array] : arrays) views[name] = {array.shape, array.values.data()};
    return views;
  }

  std::map<std::string, Array> arrays;
};
