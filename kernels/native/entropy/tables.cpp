#include "tables.h"

#include <stdexcept>

#include "symbol_model.h"

namespace tdnet {
namespace {

constexpr int kMaxChannels = ((1 << kStageCountBits) - 1) * kStage;

void require(bool holds, const std::string& name, const char* fault) {
  if (!holds) throw std::invalid_argument("table " + name + " " + fault);
}

const Table& find(const NamedTables& tables, const std::string& name) {
  const auto found = tables.find(name);
  require(found != tables.end(), name, "is missing");
  return found->second;
}

Sums checked(const NamedTables& tables, const std::string& name,
             std::initializer_list<int> shape, int32_t low = INT32_MIN,
             int32_t high = INT32_MAX) {
  const Table& table = find(tables, name);
  require(table.shape == std::vector<size_t>(shape.begin(), shape.end()), name,
          "has the wrong shape");
  for (const int32_t value : table.values) {
    require(low <= value && value <= high, name, "has a value out of range");
  }
  return {table.values.begin(), table.values.end()};
}

Weights weights(const NamedTables& tables, const std::string& name,
                std::initializer_list<int> shape) {
  const auto values = checked(tables, name, shape, -32767, 32767);
  return {values.begin(), values.end()};
}

// The table has `rows` rows for squashed values, then those for their magnitudes. Each pair of them
// becomes a row for a positive value and one for a negative, so a symbol costs one row and not two.
// The magnitudes' rows, and any after them, follow unchanged.
Weights by_sign(const NamedTables& tables, const std::string& name, size_t rows, int all_rows,
                int width) {
  const Weights matrix = weights(tables, name, {all_rows, width});
  Weights joined(2 * rows * width);
  for (size_t row = 0; row < rows; ++row) {
    for (int j = 0; j < width; ++j) {
      const int squashed = matrix[row * width + j], magnitude = matrix[(rows + row) * width + j];
      require(std::abs(squashed) + std::abs(magnitude) <= INT16_MAX, name, "has a value out of range");
      joined[2 * row * width + j] = static_cast<int16_t>(magnitude + squashed);
      joined[(2 * row + 1) * width + j] = static_cast<int16_t>(magnitude - squashed);
    }
  }
  joined.insert(joined.end(), matrix.begin() + rows * width, matrix.end());
  return joined;
}

// [rows][width] becomes [rows / 2][width][2], the order in which relu_layer reads it.
Weights pair_rows(const Weights& matrix, size_t width) {
  Weights paired(matrix.size());
  for (size_t i = 0; i < matrix.size(); ++i) {
    const size_t row = i / width, column = i % width;
    paired[(row / 2 * width + column) * 2 + row % 2] = matrix[i];
  }
  return paired;
}

}  // namespace

ContextTables::ContextTables(const NamedTables& tables, const std::string& prefix, int channels,
                             int side)
    : channels(channels), side(side), width((channels + kLanes - 1) / kLanes * kLanes) {
  const auto& sizes = find(tables, prefix + "state").shape;
  require(sizes.size() == 2, prefix + "state", "has the wrong shape");
  for (const size_t units : sizes) {
    require(units > 0 && units <= kMaxUnits && units % kLanes == 0, prefix + "state",
            "has the wrong shape");
  }
  summary_units = static_cast<int>(sizes[0]);
  state_units = static_cast<int>(sizes[1]);
  const int stages = width / kStage, linear_rows = side + (kNear + 1) * width;
  const int summary_rows = 2 * side + (kNear + kNeighbours) * width + 1;
  mean = weights(tables, prefix + "mean", {linear_rows, width});
  scale = weights(tables, prefix + "scale", {linear_rows, width});
  summary = by_sign(tables, prefix + "summary", side + kNear * width, summary_rows, summary_units);
  state = pair_rows(weights(tables, prefix + "state", {summary_units, state_units}), state_units);
  own = by_sign(tables, prefix + "own", width, 2 * width, state_units);
  output = pair_rows(weights(tables, prefix + "output", {stages, state_units, 2 * kStage}),
                     2 * kStage);
  scale_bias = checked(tables, prefix + "scale_bias", {width});
  summary_bias = checked(tables, prefix + "summary_bias", {summary_units});
  stage_bias = checked(tables, prefix + "stage_bias", {stages, state_units});
  start_states = checked(tables, prefix + "start_states", {kScaleBins, kFractionBins, kDecisions},
                         1, 65535);
}

Tables::Tables(const NamedTables& tables) {
  const auto layout = checked(tables, "layout", {3}, 0, kMaxChannels);
  channels = layout[0];
  base_channels = layout[1];
  mean_planes = layout[2];
  require((mean_planes == 0 || mean_planes == kMeanPlanes) && mean_planes <= base_channels &&
              base_channels < channels,
          "layout", "has a value out of range");
  const auto rates = checked(tables, "rate_range", {2}, -kMaxFeature, kMaxFeature);
  rate_low = rates[0];
  rate_high = rates[1];
  require(rate_low <= rate_high, "rate_range", "is not in order");
  squash = weights(tables, "squash", {kMaxFeature + 1});
  scale_bins = checked(tables, "scale_bins", {kScaleEntries}, 0, kScaleBins - 1);
  shifts = checked(tables, "shifts", {kScaleBins}, 0, 12);
  detail.emplace(tables, "detail.", channels - mean_planes, mean_planes ? kSideInputs : 0);
  if (mean_planes) {
    means.emplace(tables, "means.", kMeanChannels, 0);
    mean_synthesis =
        weights(tables, "mean_synthesis", {kMeanChannels, kMeanTaps, kMeanTaps, kMeanPlanes});
  }
}

}  // namespace tdnet
