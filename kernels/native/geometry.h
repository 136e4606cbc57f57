// Boxes and borders, which the coder and the synthesis both need.
#pragma once

#include <algorithm>

namespace tdnet {

struct Box {
  int width() const { return right - left; }
  int height() const { return bottom - top; }
  Box grown(int margin) const {
    return {left - margin, top - margin, right + margin, bottom + margin};
  }
  Box times(int side) const { return {left * side, top * side, right * side, bottom * side}; }

  Box overlap(const Box& other) const {
    return {std::max(left, other.left), std::max(top, other.top), std::min(right, other.right),
            std::min(bottom, other.bottom)};
  }

  // The squares of a grid that this box touches. It must not reach below zero.
  Box in_squares(int side) const {
    return {left / side, top / side, (right + side - 1) / side, (bottom + side - 1) / side};
  }

  int left, top, right, bottom;
};

// An index at most `size` outside 0 to `size`, folded back in.
constexpr int mirrored(int index, int size) {
  return index < 0 ? -1 - index : index >= size ? 2 * size - 1 - index : index;
}

// Fills a border of one round an array, from the array's edges.
template <class Value>
void repeat_edges(Value* first, int height, int width, int pitch) {
  for (int y = 0; y < height; ++y) {
    Value* row = first + y * pitch;
    row[-1] = row[0];
    row[width] = row[width - 1];
  }
  std::copy_n(first - 1, width + 2, first - 1 - pitch);
  std::copy_n(first - 1 + (height - 1) * pitch, width + 2, first - 1 + height * pitch);
}

}  // namespace tdnet
