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
  for (int i = 0; i < matrix.rows; ++i)
    std::copy_n(matrix.row(i), matrix.columns, &wide[i * columns]);
  return wide;
}

Aligned<int32_t> biases(const NamedTables& tables, const std::string& name,
                        std::initializer_list<int> shape, int padded) {
  const int rows = shape.size() == 2 ? *shape.begin() : 1, columns = *(shape.end() - 1);
  return widened<int32_t>(
      {checked_array(tables, name, shape, INT32_MIN, INT32_MAX).values, rows, columns}, padded);
}

// A row for each input and sign, from its rows for the squashed value and for the magnitude.
std::vector<int32_t> by_sign(const Matrix& squashed, const Matrix& magnitudes,
                             const std::string& name) {
  const int columns = squashed.columns;
  std::vector<int32_t> joined(2 * squashed.rows * columns);
  int too_large = 0;
  for (int i = 0; i < squashed.rows; ++i) {
    const int32_t *signed_part = squashed.row(i), *size_part = magnitudes.row(i);
    int32_t *positive = &joined[2 * i * columns], *negative = positive + columns;
    for (int j = 0; j < columns; ++j) {
      too_large |= std::abs(signed_part[j]) + std::abs(size_part[j]) > INT16_MAX;
      positive[j] = size_part[j] + signed_part[j];
      negative[j] = size_part[j] - signed_part[j];
    }
  }
  require(!too_large, name, "has a value out of range");
  return joined;
}

// Adds runs of `run` columns, as far as `columns`. `row_of` gives the matrix's row for each input.
template <class RowOf>
void add_runs(PairedTable& table, const Matrix& matrix, int inputs, int run, int columns,
              RowOf row_of) {
  table.run_size = static_cast<size_t>(inputs) * run;
  for (int left = 0; left < columns; left += run, ++table.runs) {
    table.weights.resize(table.weights.size() + table.run_size);
    int16_t* out = &table.weights[table.runs * table.run_size];
    for (int i = 0; i < inputs; ++i) {
      for (int j = 0; row_of(i) < matrix.rows && j < std::min(run, matrix.columns - left); ++j) {
        out[(i / 2 * run + j) * 2 + i % 2] = static_cast<int16_t>(matrix.row(row_of(i))[left + j]);
      }
    }
  }
}

PairedTable for_side_inputs(const Matrix& matrix) {
  PairedTable table;
  add_runs(table, matrix, matrix.rows, kRun, matrix.reach(), [](int input) { return input; });
  return table;
}

Aligned<int16_t> side_by_side(const Matrix& means, const Matrix& scales) {
  const RowTable halves[] = {in_runs(means, means.columns), in_runs(scales, scales.columns)};
  Aligned<int16_t> both(2 * halves[0].weights.size());
  for (size_t row = 0; row < both.size() / kRun; ++row) {
    std::copy_n(&halves[row % 2].weights[row / 2 * kRun], kRun, &both[row * kRun]);
  }
  return both;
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

std::vector<uint32_t> read_end_states(const NamedTables& tables) {
  constexpr int kUsualBins = 11;
  constexpr uint32_t kUsualState = 0xFF000000u;
  if (!tables.count("end_states")) return std::vector<uint32_t>(kUsualBins, kUsualState);
  const int bins = units_of(tables, "end_states", 0, 1, kScaleBins);
  std::vector<uint32_t> states;
  for (const uint32_t chance : checked_array(tables, "end_states", {bins}, 1, 65535)) {
    states.push_back(chance << 16);
  }
  return states;
}

}  // namespace

ContextTables::ContextTables(const NamedTables& tables, const std::string& prefix, int channels,
                             int side)
    : channels(channels), side(side), width(round_up(channels, kLanes)) {
  const int stored_summary = units_of(tables, prefix + "state", 0, kLanes, kMaxUnits);
  const int stored_state = units_of(tables, prefix + "state", 1, kLanes, kMaxUnits);
  summary_units = round_up(stored_summary, kPackedUnits);
  state_units = round_up(stored_state, kPackedUnits);
  const int stages = width / kStage, near = kNear * width, around = side + near;

  const Matrix means = matrix(tables, prefix + "mean", around + width, width);
  const Matrix scales = matrix(tables, prefix + "scale", around + width, width);
  side_mean = for_side_inputs(means.slice(0, side));
  side_scale = for_side_inputs(scales.slice(0, side));
  const Matrix near_means = means.slice(side, near), near_scales = scales.slice(side, near);
  mean = in_runs(near_means, near_means.reach());
  mean_band = last_channel_used(near_means);
  same_channel_scale = diagonals(near_scales);
  if (same_channel_scale.empty()) scale = in_runs(near_scales, near_scales.reach());
  own = side_by_side(means.slice(around, width), scales.slice(around, width));

  const int later_rows = kNeighbours * width + 1;  // the neighbours' magnitudes, and the step
  const Matrix summaries =
      matrix(tables, prefix + "summary", around + side + later_rows, stored_summary);
  const Matrix later = summaries.slice(around + side, later_rows);
  by_sign(summaries.slice(0, side), summaries.slice(around, side),
          prefix + "summary");  // only checked
  add_runs(side_summary, summaries, 2 * side, kRun, side ? stored_summary : 0,
           [&](int input) { return input / 2 + input % 2 * around; });
  std::vector<int32_t> rows = by_sign(summaries.slice(side, near), later, prefix + "summary");
  rows.insert(rows.end(), later.row(0), later.row(later_rows));
  summary = in_runs({rows.data(), 2 * near + later_rows, stored_summary}, stored_summary);

  const Matrix own_states = matrix(tables, prefix + "own", 2 * width, stored_state);
  rows = by_sign(own_states.slice(0, width), own_states.slice(width, width), prefix + "own");
  own_state = widened<int16_t>({rows.data(), 2 * width, stored_state}, state_units);
  add_runs(state, matrix(tables, prefix + "state", stored_summary, stored_state), summary_units,
           kLanes, state_units, packed_unit);
  const Matrix outputs{
      weights(tables, prefix + "output", {stages, stored_state, 2 * kStage}).values,
      stages * stored_state, 2 * kStage};
  for (int stage = 0; stage < stages; ++stage) {
    add_runs(output, outputs.slice(stage * stored_state, stored_state), state_units, kLanes, kLanes,
             packed_unit);
  }

  scale_bias = biases(tables, prefix + "scale_bias", {width}, round_up(width, kRun));
  summary_bias = biases(tables, prefix + "summary_bias", {stored_summary}, summary_units);
  stage_bias = biases(tables, prefix + "stage_bias", {stages, stored_state}, state_units);

  stage_bias.resize(stage_bias.size() + state_units);  // the coder looks one stage ahead

  const int32_t* chances = checked_array(tables, prefix + "start_states",
                                         {kScaleBins, kFractionBins, kDecisions}, 1, 65535)
                               .values;
  start_states.resize(kStateCount);
  for (int i = 0; i < kStateCount; ++i) {
    start_states[state_in_memory(i)] = static_cast<uint32_t>(chances[i]) << 16;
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
  require(squash[0] == 0, "squash", "does not start at zero");
  scale_bins = copy_of<std::vector<uint8_t>>(
      checked_array(tables, "scale_bins", {kScaleEntries}, 0, kScaleBins - 1));
  shifts = copy_of<std::vector<uint8_t>>(checked_array(tables, "shifts", {kScaleBins}, 0, 12));
  end_states = read_end_states(tables);
  detail.emplace(tables, "detail.", channels - mean_planes, mean_planes ? kSideInputs : 0);
  if (mean_planes) {
    means.emplace(tables, "means.", kMeanChannels, 0);
    constexpr int kArea = kMeanTaps * kMeanTaps, kPatch = kArea * kMeanPlanes;
    const int32_t* taps =
        weights(tables, "mean_synthesis", {kMeanChannels, kMeanTaps, kMeanTaps, kMeanPlanes})
            .values;
    mean_synthesis.resize(kMeanChannels * kPatch);
    for (int c = 0; c < kMeanChannels; ++c) {
      for (int i = 0; i < kPatch; ++i) {
        const int by_plane = i % kMeanPlanes * kArea + i / kMeanPlanes;
        mean_synthesis[(c / 2 * kPatch + by_plane) * 2 + c % 2] = static_cast<int16_t>(*taps++);
      }
    }
  }
}

}  // namespace tdnet
