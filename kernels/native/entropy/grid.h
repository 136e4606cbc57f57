// A grid is what one context network codes: a tile's mean blocks, or its detail.
#pragma once

#include <cstdint>
#include <vector>

#include "format.h"

namespace tdnet {

// Which symbols of a grid are in the stream; the others are zero.
struct Gaps {
  Gaps(int height, int width, int depth) : rows(height), columns(width), channels(depth) {}

  std::vector<uint8_t> rows, columns, channels;  // 1: dropped by the Tucker layer
  int base = 0;                                  // channels below this are never dropped
};

// What a DryRun does on its way through a grid.
struct DryRunTasks {
  // With these, laid out as the symbols, it chooses how each is rounded.
  const int8_t* offsets = nullptr;
  float price = 0;
  float* position_bits = nullptr;  // to these, it adds what each position costs
};

struct Grid {
  int height, width;
  int log_step;  // log2 of the step, in 2^-6
  // [height][width][stride]. A reader has none.
  int16_t* symbols;
  int stride;
  const int16_t* mean_blocks = nullptr;  // the tile's, if they give this grid side inputs
  DryRunTasks tasks = {};
  int rows = kMaxTileSide;  // it stops after so many
};

// The symbols of a grid that are not zero, position after position and in channel order.
struct SparseGrid {
  std::vector<int> starts;  // each position's first entry, and the end of the last
  std::vector<int16_t> channels, symbols;
};

}  // namespace tdnet
