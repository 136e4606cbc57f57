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

  std::vector<uint8_t> encode(const Tile& tile) const;

  // With `means_only` it stops after the mean planes.
  SparseTile parse(const uint8_t* data, size_t size, const TileShape& shape, bool means_only) const;

  // `parse`, into the tile's arrays, which must be zero.
  void decode(const uint8_t* data, size_t size, const Tile& tile, bool means_only) const;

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

}  // namespace tdnet
