// A tile, as its writer gives it and as a reader finds it.
#pragma once

#include "format.h"
#include "grid.h"

namespace tdnet {

struct TileShape {
  int height, width;
  int log_step;  // log2 of the step, in 2^-6

  // The Tucker layer's part. With no chunks the tile is at full rank and has none.
  int chunks = 0;
  bool aligned = true;
  int ranks[3] = {};

  int rows = kMaxTileSide;  // a reader leaves the detail below these empty
};

// Dense arrays that the caller owns.
struct Tile : TileShape {
  int16_t* symbols = nullptr;  // [height][width][channels]
  int16_t* factors[3] = {};    // square: height, width and the channels past the base a side
  int32_t* ranges = nullptr;   // [chunks][2]
};

struct SparseTile : TileShape {
  std::vector<int16_t> mean_blocks;  // [height / 4][width / 4][16 places][3 planes]
  SparseGrid detail;                 // its channels count from the first after the mean planes
  std::vector<int16_t> factors[3];
  std::vector<int32_t> ranges;
};

}  // namespace tdnet
