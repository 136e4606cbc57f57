// A model's integer tables, checked once so that the coder can index them freely.
#pragma once

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "integer_ops.h"

namespace tdnet {

constexpr int kStageCountBits = 5;   // of the count that starts each grid
constexpr int kNear = 4;             // W, N, NW, NE: these give values and magnitudes
constexpr int kNeighbours = 6;       // WW and NN give magnitudes only
constexpr int kMaxFeature = 8191;    // inputs are clipped to this size
constexpr int kMeanPlanes = 3;
constexpr int kMeanBlock = 4;  // positions a side in one block of the mean planes' transform
constexpr int kMeanChannels = kMeanPlanes * kMeanBlock * kMeanBlock;
constexpr int kMeanTaps = 2 * kMeanBlock;
constexpr int kSideInputs = 8 * kMeanPlanes;

struct Table {
  std::vector<size_t> shape;
  std::vector<int32_t> values;
};
using NamedTables = std::map<std::string, Table>;

// One context network. Row orders are those of docs/format.md, except as tables.cpp says.
struct ContextTables {
  ContextTables(const NamedTables& tables, const std::string& prefix, int channels, int side);

  int channels, side;
  int width;  // channels, padded to whole SIMD vectors
  int summary_units, state_units;
  Weights mean, scale, summary, state, own, output;
  Sums scale_bias, summary_bias, stage_bias, start_states;
};

struct Tables {
  explicit Tables(const NamedTables& tables);

  int channels, base_channels, mean_planes;
  int rate_low, rate_high;
  Weights squash, mean_synthesis;
  Sums scale_bins, shifts;
  std::optional<ContextTables> means, detail;
};

}  // namespace tdnet
