// One tile to and from one independent CABAC stream.
#pragma once

#include <array>

#include "../simd/kernels.h"
#include "tables.h"
#include "tile.h"

namespace tdnet {

class TileCoder {
 public:
  TileCoder(const NamedTables& tables, const Kernels& kernels)
      : tables_(tables), kernels_(kernels) {}

  const Tables& tables() const { return tables_; }
  const Kernels& kernels() const { return kernels_; }

  // The first `head_size` bytes of the stream are enough for `parse_means`.
  std::vector<uint8_t> encode(const Tile& tile, size_t* head_size = nullptr) const;

  // With `means_only` it is `parse_means`.
  SparseTile parse(const uint8_t* data, size_t size, const TileShape& shape, bool means_only) const;

  // A tile with the stream's means and no detail. No bytes give mid-grey. With a scale above 1 the
  // stream is a sketch: its means were divided by that, and coded as if at the coarsest step.
  SparseTile parse_means(const uint8_t* data, size_t size, const TileShape& shape,
                         int scale = 1) const;

  // Puts what was parsed into the tile's arrays, which must be zero.
  void fill(const Tile& tile, const SparseTile& read) const;

  void decode(const uint8_t* data, size_t size, const Tile& tile, bool means_only) const {
    fill(tile, parse(data, size, tile, means_only));
  }

  // What `parse` would make of the tile's stream.
  SparseTile sparse(const Tile& tile) const;

  // Moves each symbol of the detail by one where that pays; see SymbolModel::choose.
  void choose_rounding(const Tile& tile, const int8_t* offsets, float price) const;

  // Adds what each position's detail costs to `bits`, [height][width].
  void position_bits(const Tile& tile, float* bits) const;

  // Every binary decision of the tile's stream: those of the means, and those of the rest.
  std::array<std::vector<Decision>, 2> decisions(const Tile& tile) const;

  // Adds to `counts`, [means, detail][context][decision][zeros, ones].
  void tally(const Tile& tile, int64_t* counts) const;

 private:
  void dry_run(const Tile& tile, const DryRunTasks& tasks) const;

  Tables tables_;
  const Kernels& kernels_;
};

// To the nearest symbol, and a tie to the even one. The twin of `round_uniformly` in quantizer.py.
void round_to_symbols(const float* values, size_t count, int16_t* symbols);

}  // namespace tdnet
