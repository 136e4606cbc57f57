// Arrays as a model's files hold them, and as vector code wants them.
#pragma once

#include <cstddef>
#include <cstdint>
#include <map>
#include <new>
#include <stdexcept>
#include <string>
#include <vector>

namespace tdnet {

// A vector load that straddles two cache lines costs about twice as much.
template <class Value>
struct LineAllocator {
  using value_type = Value;
  static constexpr std::align_val_t kLine{64};

  LineAllocator() = default;
  template <class Other>
  LineAllocator(const LineAllocator<Other>&) {}
  Value* allocate(size_t n) {
    return static_cast<Value*>(::operator new(n * sizeof(Value), kLine));
  }
  void deallocate(Value* values, size_t) { ::operator delete(values, kLine); }
  bool operator==(const LineAllocator&) const { return true; }
  bool operator!=(const LineAllocator&) const { return false; }
};

template <class Value>
using Aligned = std::vector<Value, LineAllocator<Value>>;

constexpr int divide_up(int value, int divisor) { return (value + divisor - 1) / divisor; }
constexpr int round_up(int value, int multiple) { return divide_up(value, multiple) * multiple; }

// The caller's memory, in row-major order. It need only last while a model is being loaded.
template <class Value>
struct ArrayView {
  std::vector<size_t> shape;
  const Value* values;

  const Value* begin() const { return values; }
  const Value* end() const {
    size_t count = 1;
    for (const size_t side : shape) count *= side;
    return values + count;
  }
};

template <class Value>
using NamedArrays = std::map<std::string, ArrayView<Value>>;

inline void require(bool holds, const std::string& name, const char* fault) {
  if (!holds) throw std::invalid_argument("array " + name + " " + fault);
}

template <class Value>
const ArrayView<Value>& find_array(const NamedArrays<Value>& arrays, const std::string& name) {
  const auto found = arrays.find(name);
  require(found != arrays.end(), name, "is missing");
  return found->second;
}

// The array's values, once it is known to have this shape and to lie from `low` to `high`.
template <class Value>
const ArrayView<Value>& checked_array(const NamedArrays<Value>& arrays, const std::string& name,
                                      std::initializer_list<int> shape, Value low, Value high) {
  const ArrayView<Value>& array = find_array(arrays, name);
  require(array.shape == std::vector<size_t>(shape.begin(), shape.end()), name,
          "has the wrong shape");
  int outside = 0;
  for (const Value value : array) outside |= !((low <= value) & (value <= high));
  require(!outside, name, "has a value out of range");
  return array;
}

// The length of one axis of an array of hidden units, which is a multiple of `multiple`.
template <class Value>
int units_of(const NamedArrays<Value>& arrays, const std::string& name, size_t axis, int multiple,
             int most) {
  const std::vector<size_t>& shape = find_array(arrays, name).shape;
  const size_t units = axis < shape.size() ? shape[axis] : 0;
  require(units > 0 && units <= static_cast<size_t>(most) && units % multiple == 0, name,
          "has the wrong shape");
  return static_cast<int>(units);
}

}  // namespace tdnet
