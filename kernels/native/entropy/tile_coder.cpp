#include "tile_coder.h"

#include "context_model.h"
#include "mean_planes.h"
#include "side_syntax.h"

namespace tdnet {
namespace {

// Means stay within half of int16, so that their differences fit in it.
int16_t checked_mean(int value) {
  if (std::abs(value) > kMaxSymbol) throw DamagedStream("a symbol in a tile is out of range");
  return static_cast<int16_t>(value);
}

Gaps no_gaps(int height, int width, int channels) {
  return {std::vector<bool>(height), std::vector<bool>(width), std::vector<bool>(channels)};
}

// The syntax of a tile, in the order of the stream: means, Tucker part, detail.
class TileSyntax {
 public:
  TileSyntax(const Tables& tables, IntegerOps ops, const Tile& tile)
      : tables_(tables), tile_(tile), detail(tables, *tables.detail, ops, tile.rate) {
    if (tables.means) means.emplace(tables, *tables.means, ops, tile.rate);
  }

  template <class Coder>
  void code_means(Coder& coder) {
    if (!means) return;
    const int height = tile_.height / kMeanBlock, width = tile_.width / kMeanBlock;
    blocks_.assign(static_cast<size_t>(height * width * kMeanChannels), 0);
    std::vector<int16_t> residuals(blocks_.size());
    auto each_coefficient = [&](auto visit) {
      for (int i = 0; i < height * width * kMeanChannels; ++i) {
        const int c = i % kMeanChannels, y = i / kMeanChannels / width, x = i / kMeanChannels % width;
        visit(i, tile_.symbols[packed_index(y, x, c, tile_.width, tables_.channels)],
              c < kMeanPlanes ? predict_mean(blocks_, y, x, width, c) : 0);
      }
    };
    if constexpr (!Coder::kReads) {
      each_coefficient([&](int i, int16_t symbol, int predicted) {
        blocks_[i] = checked_mean(symbol);
        residuals[i] = static_cast<int16_t>(symbol - predicted);
      });
    }
    means->code(coder, {height, width, kMeanChannels, residuals.data(), nullptr},
                no_gaps(height, width, kMeanChannels));
    if constexpr (Coder::kReads) {
      each_coefficient([&](int i, int16_t& symbol, int predicted) {
        blocks_[i] = symbol = checked_mean(residuals[i] + predicted);
      });
    }
  }

  template <class Coder>
  void code_rest(Coder& coder, const int8_t* offsets = nullptr, float price = 0) {
    const Gaps gaps = code_tucker_part(coder);
    std::vector<int32_t> slopes;
    if (means) {
      slopes = mean_slopes(synthesise_means(tables_, blocks_, tile_.height, tile_.width),
                           tile_.height, tile_.width);
    }
    detail.code(coder,
                {tile_.height, tile_.width, tables_.channels, tile_.symbols + tables_.mean_planes,
                 slopes.data(), offsets, price},
                gaps);
  }

 private:
  template <class Coder>
  Gaps code_tucker_part(Coder& coder) {
    Gaps gaps = no_gaps(tile_.height, tile_.width, tables_.detail->channels);
    if (!tile_.chunks) return gaps;
    const int sizes[3] = {tile_.height, tile_.width, tables_.channels - tables_.base_channels};
    std::vector<bool> dropped[3];
    for (int mode = 0; mode < 3; ++mode) {
      const Factor factor{tile_.factors[mode], sizes[mode], tile_.ranks[mode]};
      dropped[mode] = tile_.aligned ? code_aligned_factor(coder, factor)
                                    : code_principal_factor(coder, factor);
    }
    code_ranges(coder, tile_.ranges, tile_.chunks, !tile_.aligned);
    gaps.rows = dropped[0];
    gaps.columns = dropped[1];
    gaps.base = tables_.base_channels - tables_.mean_planes;
    std::copy(dropped[2].begin(), dropped[2].end(), gaps.channels.begin() + gaps.base);
    return gaps;
  }

  const Tables& tables_;
  const Tile& tile_;
  std::vector<int32_t> blocks_;

 public:
  std::optional<ContextModel> means;
  ContextModel detail;
};

}  // namespace

void TileCoder::check(const Tile& tile) const {
  const int block = tables_.means ? kMeanBlock : 1;
  const int sizes[3] = {tile.height, tile.width, tables_.channels - tables_.base_channels};
  bool fits = tile.chunks >= 0 && tile.chunks <= kMaxChunks;
  for (int mode = 0; mode < 3; ++mode) {
    fits &= mode == 2 || (sizes[mode] > 0 && sizes[mode] <= kMaxTileSide && sizes[mode] % block == 0);
    fits &= !tile.chunks || (tile.ranks[mode] > 0 && tile.ranks[mode] <= sizes[mode]);
  }
  if (!fits) throw std::invalid_argument("a tile's size, ranks or chunks do not fit the model");
}

std::vector<uint8_t> TileCoder::encode(const Tile& tile) const {
  check(tile);
  Encoder coder;
  TileSyntax syntax(tables_, ops_, tile);
  syntax.code_means(coder);
  syntax.code_rest(coder);
  return coder.finish();
}

void TileCoder::decode(const uint8_t* data, size_t size, const Tile& tile, bool means_only) const {
  check(tile);
  Decoder coder(data, size);
  TileSyntax syntax(tables_, ops_, tile);
  syntax.code_means(coder);
  if (means_only) return;
  syntax.code_rest(coder);
  coder.finish();
}

void TileCoder::choose_rounding(const Tile& tile, const int8_t* offsets, float price) const {
  check(tile);
  Rehearsal coder;
  TileSyntax syntax(tables_, ops_, tile);
  syntax.code_means(coder);
  syntax.code_rest(coder, offsets + tables_.mean_planes, price);
}

void TileCoder::tally(const Tile& tile, int64_t* counts) const {
  check(tile);
  TileSyntax syntax(tables_, ops_, tile);
  if (syntax.means) {
    Tally coder(syntax.means->states(), kStateCount, counts);
    syntax.code_means(coder);
  }
  Tally coder(syntax.detail.states(), kStateCount, counts + 2 * kStateCount);
  syntax.code_rest(coder);
}

}  // namespace tdnet
