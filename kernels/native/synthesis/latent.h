// What the synthesis reads and writes. The latent is never dense.
#pragma once

#include "../entropy/tile.h"
#include "../geometry.h"
#include "weights.h"

namespace tdnet {

// The detail that is not zero, in steps, position after position.
struct SparseDetail {
  std::vector<int> starts;
  std::vector<uint8_t> channels;  // counted from the first after the mean planes
  std::vector<float> values;
};

struct LatentTile {
  int width = 0;
  std::vector<int16_t> mean_blocks;  // as in SparseTile
  SparseDetail detail;
};

struct Latent {
  Box grid() const { return {0, 0, width, height}; }

  const LatentTile& tile_at(int y, int x) const {
    return tiles[(y / kMaxTileSide - held.top) * held.width() + x / kMaxTileSide - held.left];
  }

  int height, width;  // of the whole picture, in positions
  Box held;           // the tiles in `tiles`, row by row
  const LatentTile* tiles;
};

// A position's filtered pixels depend on detail this far away, and on mean blocks that come this
// near. The smoother adds Step::margin to each, and the network's `decoder_halo` covers them all.
constexpr int kDetailReach = 2;
constexpr int kPlaneReach = kDetailReach + 3;
constexpr int kMeanReach = kPlaneReach + kMeanBlock / 2;

// A strip this wide keeps its rows and the weights in a second-level cache of 512 KB. With the two
// squares that it works on beyond its own, it is a whole number of chunks.
constexpr int kStripWidth = 48;  // with its margins

// RGB, row by row, for one box of a picture or of its preview. It has either bytes or a signal,
// which is not rounded, and whose 1 is the bytes' 255.
struct Canvas {
  size_t index(int y, int x) const {
    return 3 * (static_cast<size_t>(y - box.top) * box.width() + (x - box.left));
  }
  uint8_t* at(int y, int x) const { return pixels + index(y, x); }

  Box box;
  uint8_t* pixels;
  float* signal = nullptr;
  LastPass last_pass = LastPass::kSmoother;
};

}  // namespace tdnet
