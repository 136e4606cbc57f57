// One tile to and from one independent CABAC stream.
#pragma once

#include <cstddef>

#include "tables.h"

namespace tdnet {

constexpr int kMaxTileSide = 40;
constexpr int kMaxChunks = 8;

struct Tile {
  int height, width;
  int rate;          // log2 of the step, in 2^-6
  int16_t* symbols;  // [height][width][channels]

  // The Tucker layer's part. With no chunks the tile is at full rank and has none.
  int chunks = 0;
  bool aligned = true;
  int ranks[3] = {};
  int16_t* factors[3] = {};   // square: height, width and the channels past the base a side
  int32_t* ranges = nullptr;  // [chunks][2]
};

class TileCoder {
 public:
  TileCoder(const NamedTables& tables, bool simd) : tables_(tables), ops_(integer_ops(simd)) {}

  const Tables& tables() const { return tables_; }

  std::vector<uint8_t> encode(const Tile& tile) const;

  // The tile's arrays must be zero. With `means_only` it stops after the mean planes.
  void decode(const uint8_t* data, size_t size, const Tile& tile, bool means_only) const;

  // Moves each symbol of the detail by one where that pays; see SymbolModel::choose.
  void choose_rounding(const Tile& tile, const int8_t* offsets, float price) const;

  // Adds to `counts`, [means, detail][kStateCount][zeros, ones].
  void tally(const Tile& tile, int64_t* counts) const;

 private:
  void check(const Tile& tile) const;

  Tables tables_;
  IntegerOps ops_;
};

}  // namespace tdnet
