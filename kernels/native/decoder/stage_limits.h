// The least time that the parse and the synthesis could take on this core, for the benchmark.
#pragma once

#include "../entropy/tile_coder.h"

namespace tdnet {

struct Limit {
  int64_t operations;
  double seconds;
};

// The arithmetic decoder alone, on the tile's own decisions, with every context known beforehand.
Limit parse_limit(const TileCoder& coder, const Tile& tile);

// The multiplications that the tile's synthesis needs, with nothing else to wait for.
Limit synthesis_limit(const TileCoder& coder, const SynthesisWeights& weights, const Tile& tile);

}  // namespace tdnet
