#include "tile_coder.h"

#include "side_syntax.h"
#include "symbol_model.h"

namespace tdnet {
namespace {

int mode_size(const Tables& tables, const TileShape& shape, int mode) {
  const int sizes[3] = {shape.height, shape.width, tables.channels - tables.base_channels};
  return sizes[mode];
}

void check(const Tables& tables, const TileShape& shape) {
  const int block = tables.means ? kMeanBlock : 1;
  bool fits = shape.chunks >= 0 && shape.chunks <= kMaxChunks && shape.rows >= 0;
  for (int mode = 0; mode < 3; ++mode) {
    const int size = mode_size(tables, shape, mode);
    fits &= mode == 2 || (size > 0 && size <= kMaxTileSide && size % block == 0);
    fits &= !shape.chunks || (shape.ranks[mode] > 0 && shape.ranks[mode] <= size);
  }
  if (!fits) throw std::invalid_argument("a tile's size, ranks or chunks do not fit the model");
}

// Means stay within half of int16, so that their differences fit in it.
int16_t checked_mean(int value) {
  if (std::abs(value) > kMaxSymbol) refuse_stream(kSymbolOutOfRange);
  return static_cast<int16_t>(value);
}

// The mean planes hold a second, coarser transform: 4 x 4 positions are one block of 48
// coefficients. Visits those in the order of the blocks, where they sit in the dense tile.
template <class Visit>
void each_mean(const Tables& tables, const Tile& tile, Visit visit) {
  if (!tables.means) return;
  for (int top = 0; top < tile.height; top += kMeanBlock) {
    for (int left = 0; left < tile.width; left += kMeanBlock) {
      for (int place = 0; place < kMeanBlock * kMeanBlock; ++place) {
        const int position = (top + place / kMeanBlock) * tile.width + left + place % kMeanBlock;
        for (int p = 0; p < kMeanPlanes; ++p) visit(tile.symbols[position * tables.channels + p]);
      }
    }
  }
}

std::vector<int16_t> mean_blocks_of(const Tables& tables, const Tile& tile) {
  std::vector<int16_t> blocks;
  blocks.reserve(tile.height * tile.width * tables.mean_planes);
  each_mean(tables, tile, [&](int16_t symbol) { blocks.push_back(checked_mean(symbol)); });
  return blocks;
}

// Writes the non-zero symbols into an array of [position][stride].
void scatter(const SparseGrid& grid, int16_t* symbols, int stride) {
  for (size_t position = 0; position + 1 < grid.starts.size(); ++position) {
    for (int entry = grid.starts[position]; entry < grid.starts[position + 1]; ++entry) {
      symbols[position * stride + grid.channels[entry]] = grid.symbols[entry];
    }
  }
}

// The syntax of a tile, in the order of the stream: means, Tucker part, detail. A reader's tile
// has no symbols, since it gets them as lists.
class TileSyntax {
 public:
  TileSyntax(const TileCoder& coder, const Tile& tile)
      : tables_(coder.tables()), kernels_(coder.kernels()), tile_(tile) {
    check(tables_, tile);
  }

  const std::vector<int16_t>& mean_blocks() const { return blocks_; }

  template <class Coder>
  void code_means(Coder& coder) {
    if (!tables_.means) return;
    const int height = tile_.height / kMeanBlock, width = tile_.width / kMeanBlock;
    std::vector<int16_t> residuals;
    if constexpr (!Coder::kReads) {
      residuals = blocks_ = mean_blocks_of(tables_, tile_);
      each_prediction([&](int i, int predicted) { residuals[i] -= predicted; });
    }
    const Grid grid{height, width, tile_.log_step, residuals.data(), kMeanChannels};
    const SparseGrid read = kernels_.code_grid(coder, tables_, *tables_.means, grid,
                                               Gaps(height, width, kMeanChannels));
    if constexpr (Coder::kReads) {
      blocks_.resize(height * width * kMeanChannels);
      scatter(read, blocks_.data(), kMeanChannels);
      each_prediction(
          [&](int i, int predicted) { blocks_[i] = checked_mean(blocks_[i] + predicted); });
      for (const int16_t mean : blocks_) checked_mean(mean);
    }
  }

  template <class Coder>
  SparseGrid code_rest(Coder& coder, const DryRunTasks& tasks = {}) {
    const Gaps gaps = code_gaps(coder);
    int16_t* const symbols = Coder::kReads ? nullptr : tile_.symbols + tables_.mean_planes;
    Grid grid{tile_.height,     tile_.width,    tile_.log_step, symbols,
              tables_.channels, blocks_.data(), tasks};
    if (Coder::kReads) grid.rows = tile_.rows;
    return kernels_.code_grid(coder, tables_, *tables_.detail, grid, gaps);
  }

 private:
  template <class Visit>
  void each_prediction(Visit visit) const {
    const int height = tile_.height / kMeanBlock, width = tile_.width / kMeanBlock;
    for (int block = 0; block < height * width; ++block) {
      for (int plane = 0; plane < kMeanPlanes; ++plane) {
        visit(block * kMeanChannels + plane, predicted_mean(blocks_.data(), width, block, plane));
      }
    }
  }

  template <class Coder>
  Gaps code_gaps(Coder& coder) {
    Gaps gaps(tile_.height, tile_.width, tables_.detail->channels);
    if (!tile_.chunks) return gaps;
    gaps.base = tables_.base_channels - tables_.mean_planes;
    Factor factors[3];
    for (int mode = 0; mode < 3; ++mode) {
      const int size = mode_size(tables_, tile_, mode);
      factors[mode] = {tile_.factors[mode], size, tile_.ranks[mode], size};
    }
    SideModels models;
    code_tucker_part(coder, tile_.aligned, factors, tile_.ranges, tile_.chunks, models,
                     {gaps.rows.data(), gaps.columns.data(), &gaps.channels[gaps.base]});
    return gaps;
  }

  const Tables& tables_;
  const Kernels& kernels_;
  const Tile& tile_;
  std::vector<int16_t> blocks_;
};

// With factors and ranges of the right sizes, all zero.
SparseTile blank_tile(const Tables& tables, const TileShape& shape) {
  check(tables, shape);
  SparseTile tile{shape, {}, {}, {}, std::vector<int32_t>(2 * shape.chunks)};
  for (int mode = 0; shape.chunks && mode < 3; ++mode) {
    const int size = mode_size(tables, shape, mode);
    tile.factors[mode].resize(size * size);
  }
  return tile;
}

// The means and the rest may come from one decoder or from two.
SparseTile read_tile(const TileCoder& coder, const TileShape& shape, Decoder& means,
                     Decoder& rest) {
  SparseTile read = blank_tile(coder.tables(), shape);
  const Tile tile{shape,
                  nullptr,
                  {read.factors[0].data(), read.factors[1].data(), read.factors[2].data()},
                  read.ranges.data()};
  TileSyntax syntax(coder, tile);
  syntax.code_means(means);
  read.mean_blocks = syntax.mean_blocks();
  read.detail = syntax.code_rest(rest);
  if (shape.rows >= shape.height) rest.finish();
  return read;
}

}  // namespace

void round_to_symbols(const float* values, size_t count, int16_t* symbols) {
  constexpr float kWhole = 3 << 22;  // a sum with this has no bits left for a fraction
  for (size_t i = 0; i < count; ++i) {
    const float rounded = values[i] + kWhole - kWhole;
    const float low = rounded > -kMaxSymbol ? rounded : -kMaxSymbol;
    symbols[i] = static_cast<int16_t>(low < kMaxSymbol ? low : kMaxSymbol);
  }
}

std::vector<uint8_t> TileCoder::encode(const Tile& tile, size_t* head_size) const {
  std::vector<uint8_t> stream;
  Encoder coder({&stream});
  TileSyntax syntax(*this, tile);
  syntax.code_means(coder);
  const size_t needed = tables_.means ? coder.bytes_needed() : 0;
  syntax.code_rest(coder);
  coder.finish();
  if (head_size) *head_size = std::min(needed, stream.size());
  return stream;
}

SparseTile TileCoder::parse(const uint8_t* data, size_t size, const TileShape& shape,
                            bool means_only) const {
  if (means_only) return parse_means(data, size, shape);
  Decoder coder(data, size);
  return read_tile(*this, shape, coder, coder);
}

SparseTile TileCoder::parse_means(const uint8_t* data, size_t size, const TileShape& shape,
                                  int scale) const {
  if (scale < 1 || scale > kMaxMeansScale) refuse_stream(kScaleOutOfRange);
  Decoder coder(data, size), nothing(nullptr, 0);  // which gives sound factors and no symbols
  TileShape coded = shape;
  if (scale > 1) coded.log_step = tables_.highest_log_step;
  SparseTile read = read_tile(*this, coded, coder, nothing);
  for (int16_t& mean : read.mean_blocks) mean = checked_mean(mean * scale);
  return read;
}

void TileCoder::fill(const Tile& tile, const SparseTile& read) const {
  auto mean = read.mean_blocks.begin();
  each_mean(tables_, tile, [&](int16_t& symbol) { symbol = *mean++; });
  scatter(read.detail, tile.symbols + tables_.mean_planes, tables_.channels);
  for (int mode = 0; mode < 3; ++mode) {
    std::copy(read.factors[mode].begin(), read.factors[mode].end(), tile.factors[mode]);
  }
  std::copy(read.ranges.begin(), read.ranges.end(), tile.ranges);
}

SparseTile TileCoder::sparse(const Tile& tile) const {
  SparseTile made = blank_tile(tables_, tile);
  made.mean_blocks = mean_blocks_of(tables_, tile);
  for (int mode = 0; mode < 3; ++mode) {
    std::copy_n(tile.factors[mode], made.factors[mode].size(), made.factors[mode].begin());
  }
  std::copy_n(tile.ranges, made.ranges.size(), made.ranges.begin());
  SparseGrid& detail = made.detail;
  detail.starts.push_back(0);
  const int channels = tables_.detail->channels;
  for (int position = 0; position < tile.height * tile.width; ++position) {
    const int16_t* symbols = tile.symbols + position * tables_.channels + tables_.mean_planes;
    for (int c = 0; c < channels; ++c) {
      if (!symbols[c]) continue;
      detail.channels.push_back(static_cast<int16_t>(c));
      detail.symbols.push_back(symbols[c]);
    }
    detail.starts.push_back(static_cast<int>(detail.symbols.size()));
  }
  return made;
}

void TileCoder::choose_rounding(const Tile& tile, const int8_t* offsets, float price) const {
  dry_run(tile, {offsets + tables_.mean_planes, price, nullptr});
}

void TileCoder::position_bits(const Tile& tile, float* bits) const {
  dry_run(tile, {nullptr, 0, bits});
}

void TileCoder::dry_run(const Tile& tile, const DryRunTasks& tasks) const {
  DryRun coder;
  TileSyntax syntax(*this, tile);
  syntax.code_means(coder);
  syntax.code_rest(coder, tasks);
}

std::array<std::vector<Decision>, 2> TileCoder::decisions(const Tile& tile) const {
  Trace means(kStateCount), detail(kStateCount);
  TileSyntax syntax(*this, tile);
  syntax.code_means(means);
  syntax.code_rest(detail);
  return {std::move(means.decisions), std::move(detail.decisions)};
}

void TileCoder::tally(const Tile& tile, int64_t* counts) const {
  for (const std::vector<Decision>& grid : decisions(tile)) {
    std::vector<std::array<int, 2>> by_state(kStateCount + 1);
    for (const Decision decision : grid) ++by_state[decision.state][decision.value];
    for (int i = 0; i < kStateCount; ++i) {
      for (const int count : by_state[state_in_memory(i)]) *counts++ += count;
    }
  }
}

}  // namespace tdnet
