#include "tables.h"

#include <algorithm>
#include <cstdlib>

namespace tdnet {
namespace {

constexpr int kMaxChannels = kMaxWidth - kStage;

const ArrayView<int32_t>& weights(const NamedTables& tables, const std::string& name,
                                  std::initializer_list<int> shape) {
  return checked_array(tables, name, shape, -INT16_MAX, INT16_MAX);
}

template <class Vector>
Vector copy_of(const ArrayView<int32_t>& array) {
  return Vector(array.begin(), array.end());
}

struct Matrix {
  const int32_t* row(int index) const { return values + index * columns; }
  Matrix slice(int first, int count) const { return {row(first), count, columns}; }

  // One past the last column that is not all zero.
  int reach() const {
    int any[kMaxWidth] = {}, reach = columns;
    for (int i = 0; i < rows; ++i) {
      for (int j = 0; j < columns; ++j) any[j] |= row(i)[j];
    }
    while (reach > 0 && !any[reach - 1]) --reach;
    return reach;
  }

  const int32_t* values;
  int rows, columns;
};

Matrix matrix(const NamedTables& tables, const std::string& name, int rows, int columns) {
  return {weights(tables, name, {rows, columns}).values, rows, columns};
}

RowTable in_runs(const Matrix& matrix, int columns) {
  RowTable table{matrix.rows, divide_up(columns, kRun), {}};
  table.weights.resize(table.runs * table.rows * kRun);
  for (int run = 0; run < table.runs; ++run) {
    const int count = std::min(kRun, matrix.columns - run * kRun);
    for (int i = 0; i < matrix.rows; ++i) {
      std::copy_n(matrix.row(i) + run * kRun, count, &table.weights[(run * table.rows + i) * kRun]);
    }
  }
  return table;
}

template <class Value>
Aligned<Value> widened(const Matrix& matrix, int columns) {
  Aligned<Value> wide(matrix.rows * columns);
  for (int i = 0; i < matrix.rows; ++i) std::copy_n(matrix.row(i), matrix.columns, &wide[i * columns]);
  return wide;
}

Aligned<int32_t> biases(const NamedTables& tables, const std::string& name,
                        std::initializer_list<int> shape, int padded) {
  const int rows = shape.size() == 2 ? *shape.begin() : 1, columns = *(shape.end() - 1);
  return widened<int32_t>(
      {checked_array(tables, name, shape, INT32_MIN, INT32_MAX).values, rows, columns}, padded);
}

// The matrix has `inputs` rows for squashed values, then those for their magnitudes. The
// magnitudes' rows, and any after them, follow the rows by sign unchanged.
std::vector<int32_t> by_sign(const Matrix& matrix, int inputs, const std::string& name) {
  std::vector<int32_t> joined((matrix.rows + inputs) * matrix.columns);
  int32_t* out = joined.data();
  int too_large = 0;
  for (int i = 0; i < inputs; ++i, out += 2 * matrix.columns) {
    const int32_t *squashed = matrix.row(i), *magnitude = matrix.row(inputs + i);
    for (int j = 0; j < matrix.columns; ++j) {
      too_large |= std::abs(squashed[j]) + std::abs(magnitude[j]) > INT16_MAX;
      out[j] = magnitude[j] + squashed[j];
      out[matrix.columns + j] = magnitude[j] - squashed[j];
    }
  }
  require(!too_large, name, "has a value out of range");
  std::copy(matrix.row(inputs), matrix.row(matrix.rows), out);
  return joined;
}

void append_paired(PairedTable& table, const Matrix& matrix, int columns) {
  for (int left = 0; left < columns; left += kLanes) {
    for (int top = 0; top < matrix.rows; top += kPairedUnits) {
      for (int i = top; i < top + kLanes; ++i) {
        for (int j = left; j < left + kLanes; ++j) {
          for (const int unit : {i, i + kLanes}) {
            const bool stored = unit < matrix.rows && j < matrix.columns;
            table.push_back(static_cast<int16_t>(stored ? matrix.row(unit)[j] : 0));
          }
        }
      }
    }
  }
}

// `near` has a square for each neighbour. Gives their diagonals, or nothing if that is not all.
Aligned<int16_t> diagonals(const Matrix& near) {
  Aligned<int16_t> found(kNear * kMaxWidth);
  for (int i = 0; i < near.rows; ++i) {
    const int channel = i % near.columns, weight = near.row(i)[channel];
    if (std::count(near.row(i), near.row(i + 1), 0) + (weight != 0) != near.columns) return {};
    found[i / near.columns * kMaxWidth + channel] = static_cast<int16_t>(weight);
  }
  return found;
}

// One past the last channel whose row is not all zero for some neighbour.
int last_channel_used(const Matrix& near) {
  int band = 0;
  for (int i = 0; i < near.rows; ++i) {
    int any = 0;
    for (int j = 0; j < near.columns; ++j) any |= near.row(i)[j];
    if (any) band = std::max(band, i % near.columns + 1);
  }
  return band;
}

}  // namespace

ContextTables::ContextTables(const NamedTables& tables, const std::string& prefix, int channels,
                             int side)
    : channels(channels), side(side), width(round_up(channels, kLanes)) {
  const int stored_summary = units_of(tables, prefix + "state", 0, kLanes, kMaxUnits);
  const int stored_state = units_of(tables, prefix + "state", 1, kLanes, kMaxUnits);
  summary_units = round_up(stored_summary, kPairedUnits);
  state_units = round_up(stored_state, kPairedUnits);
  const int stages = width / kStage, near = kNear * width, around = side + near;

  const Matrix means = matrix(tables, prefix + "mean", around + width, width);
  mean = in_runs(means.slice(0, around), means.slice(0, around).reach());
  mean_band = last_channel_used(means.slice(side, near));
  own_mean = in_runs(means.slice(around, width), width);

  const Matrix scales = matrix(tables, prefix + "scale", around + width, width);
  same_channel_scale = diagonals(scales.slice(side, near));
  const Matrix full = scales.slice(0, same_channel_scale.empty() ? around : side);
  scale = in_runs(full, full.reach());
  own_scale = in_runs(scales.slice(around, width), width);

  const int summary_rows = around + side + kNeighbours * width + 1;
  const auto summaries = by_sign(matrix(tables, prefix + "summary", summary_rows, stored_summary),
                                 around, prefix + "summary");
  summary = in_runs({summaries.data(), summary_rows + around, stored_summary}, stored_summary);
  const auto own =
      by_sign(matrix(tables, prefix + "own", 2 * width, stored_state), width, prefix + "own");
  own_state = widened<int16_t>({own.data(), 2 * width, stored_state}, state_units);

  append_paired(state, matrix(tables, prefix + "state", stored_summary, stored_state), state_units);
  const Matrix outputs{weights(tables, prefix + "output", {stages, stored_state, 2 * kStage}).values,
                       stages * stored_state, 2 * kStage};
  for (int stage = 0; stage < stages; ++stage) {
    append_paired(output, outputs.slice(stage * stored_state, stored_state), 2 * kStage);
  }

  scale_bias = biases(tables, prefix + "scale_bias", {width}, round_up(width, kRun));
  summary_bias = biases(tables, prefix + "summary_bias", {stored_summary}, summary_units);
  stage_bias = biases(tables, prefix + "stage_bias", {stages, stored_state}, state_units);

  const int32_t* chances = checked_array(tables, prefix + "start_states",
                                         {kScaleBins, kFractionBins, kDecisions}, 1, 65535).values;
  start_states.resize(kStateCount);
  for (int i = 0; i < kStateCount; ++i) {
    start_states[i % kDecisions * kContexts + i / kDecisions] = static_cast<uint32_t>(chances[i]) << 16;
  }
}

Tables::Tables(const NamedTables& tables) {
  const int32_t* layout = checked_array(tables, "layout", {3}, 0, kMaxChannels).values;
  channels = layout[0];
  base_channels = layout[1];
  mean_planes = layout[2];
  require((mean_planes == 0 || mean_planes == kMeanPlanes) && mean_planes <= base_channels &&
              base_channels < channels,
          "layout", "has a value out of range");
  const int32_t* range = checked_array(tables, "rate_range", {2}, -kMaxFeature, kMaxFeature).values;
  lowest_log_step = range[0];
  highest_log_step = range[1];
  require(lowest_log_step <= highest_log_step, "rate_range", "is not in order");
  squash = copy_of<std::vector<int16_t>>(weights(tables, "squash", {kMaxFeature + 1}));
  for (const int32_t bin : checked_array(tables, "scale_bins", {kScaleEntries}, 0, kScaleBins - 1)) {
    first_contexts.push_back(static_cast<uint16_t>(bin * kFractionBins));
  }
  shifts = copy_of<std::vector<uint8_t>>(checked_array(tables, "shifts", {kScaleBins}, 0, 12));
  detail.emplace(tables, "detail.", channels - mean_planes, mean_planes ? kSideInputs : 0);
  if (mean_planes) {
    means.emplace(tables, "means.", kMeanChannels, 0);
    mean_synthesis = copy_of<Aligned<int32_t>>(
        weights(tables, "mean_synthesis", {kMeanChannels, kMeanTaps, kMeanTaps, kMeanPlanes}));
  }
}

}  // namespace tdnet
