#include "tables.h"

#include <algorithm>
#include <array>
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

// A run of one row, with zeros past the matrix's last column.
Line line_of(const Matrix& matrix, int row, int run) {
  int16_t values[kRun] = {};
  std::copy_n(matrix.row(row) + run * kRun, std::min(kRun, matrix.columns - run * kRun), values);
  Line line;
  for (int j = 0; j < kRun; j += 4) std::copy_n(values + packed_column(j), 4, line.weights + j);
  return line;
}

Line joined(const Line& magnitude, const Line& squashed, bool negative) {
  Line line = magnitude;
  for (int j = 0; j < kRun; ++j) {
    line.weights[j] += negative ? -squashed.weights[j] : squashed.weights[j];
  }
  return line;
}

// Each of the first `rows` rows can be added to the one that many further on, in 16 bits.
void check_summable(const Matrix& matrix, int rows, const std::string& name) {
  const int32_t *squashed = matrix.row(0), *magnitudes = matrix.row(rows);
  int too_large = 0;
  for (int i = 0; i < rows * matrix.columns; ++i) {
    too_large |= std::abs(squashed[i]) + std::abs(magnitudes[i]) > INT16_MAX;
  }
  require(!too_large, name, "has a value out of range");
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

// The matrices below have a square for each near neighbour.
NearTable near_table(const Matrix& matrix) {
  const int width = matrix.columns, runs = divide_up(matrix.reach(), kRun);
  NearTable table{static_cast<size_t>(runs), Aligned<Lines<kNear>>(runs * width)};
  for (int row = 0; row < matrix.rows; ++row) {
    for (int run = 0; run < runs; ++run) {
      table.weights[run * width + row % width][row / width] = line_of(matrix, row, run);
    }
  }
  return table;
}

int weights_in_row(const Matrix& matrix, int row) {
  int count = 0;
  for (int j = 0; j < matrix.columns; ++j) count += matrix.row(row)[j] ? 1 : 0;
  return count;
}

// Empty unless the squares have nothing else.
std::vector<std::array<int32_t, kNear>> diagonals(const Matrix& matrix) {
  const int width = matrix.columns;
  std::vector<std::array<int32_t, kNear>> weights(width);
  for (int row = 0; row < matrix.rows; ++row) {
    const int32_t weight = weights[row % width][row / width] = matrix.row(row)[row % width];
    if (weights_in_row(matrix, row) > (weight ? 1 : 0)) return {};
  }
  return weights;
}

// One past the last channel that has any weight.
int band_of(const Matrix& matrix) {
  int band = 0;
  for (int row = 0; row < matrix.rows; ++row) {
    if (weights_in_row(matrix, row)) band = std::max(band, row % matrix.columns + 1);
  }
  return band;
}

// The rows of both matrices are the side inputs, each near neighbour's channels, and the own.
void read_linear(ContextTables& net, const Matrix& means, const Matrix& scales) {
  const int width = net.width, runs = divide_up(width, kRun), own = net.side + kNear * width;
  net.side_mean = for_side_inputs(means.slice(0, net.side));
  net.side_scale = for_side_inputs(scales.slice(0, net.side));
  const Matrix near_means = means.slice(net.side, kNear * width);
  const Matrix near_scales = scales.slice(net.side, kNear * width);
  net.near_mean = near_table(near_means);
  net.band = band_of(near_means);
  net.same_channel_scale = diagonals(near_scales);
  if (net.same_channel_scale.empty()) net.near_scale = near_table(near_scales);
  net.own.reserve(runs * width);
  for (int run = 0; run < runs; ++run) {
    for (int row = own; row < own + width; ++row) {
      net.own.push_back({line_of(means, row, run), line_of(scales, row, run)});
    }
  }
}

PairedTable side_summary(const Matrix& squashed, const Matrix& magnitudes) {
  const int inputs = kSignsOfPair * squashed.rows, columns = squashed.columns;
  std::vector<int32_t> joined;
  for (int i = 0; i < inputs; ++i) {
    const int row = i / (2 * kSignsOfPair) * 2 + i % 2, signs = i / 2 % kSignsOfPair;
    const int sign = signs >> i % 2 & 1 ? -1 : 1;
    for (int j = 0; j < columns; ++j) {
      joined.push_back(magnitudes.row(row)[j] + sign * squashed.row(row)[j]);
    }
  }
  PairedTable table;
  add_runs(table, {joined.data(), inputs, columns}, inputs, kRun, inputs ? columns : 0,
           [](int input) { return input; });
  return table;
}

// The rows are the squashed side inputs and near neighbours, all magnitudes, and the step.
void read_summary(ContextTables& net, const Matrix& matrix) {
  const int around = net.side + kNear * net.width, runs = net.summary_units / kRun;
  net.side_summary = side_summary(matrix.slice(0, net.side), matrix.slice(around, net.side));
  net.summary.reserve(runs * 2 * net.width);
  net.borrowed_summary.reserve(runs * net.width);
  for (int run = 0; run < runs; ++run) {
    for (int c = 0; c < net.width; ++c) {
      Lines<kNeighbours> magnitudes, squashed = {};
      for (int n = 0, row = net.side + c; n < kNeighbours; ++n, row += net.width) {
        magnitudes[n] = line_of(matrix, around + row, run);
        if (n < kNear) squashed[n] = line_of(matrix, row, run);
      }
      net.borrowed_summary.push_back(magnitudes);
      for (const bool negative : {false, true}) {
        Lines<kNeighbours>& lines = net.summary.emplace_back();
        for (int n = 0; n < kNeighbours; ++n) {
          lines[n] = joined(magnitudes[n], squashed[n], negative);
        }
      }
    }
  }
  net.summary_step = widened<int32_t>(matrix.slice(matrix.rows - 1, 1), net.summary_units);
}

// The rows are the squashed values, then the magnitudes.
void read_own_state(ContextTables& net, const Matrix& matrix) {
  for (int run = 0; run < net.state_units / kRun; ++run) {
    for (int c = 0; c < net.width; ++c) {
      for (const bool negative : {false, true}) {
        net.own_state.push_back(
            joined(line_of(matrix, net.width + c, run), line_of(matrix, c, run), negative));
      }
    }
  }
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
  summary_units = round_up(stored_summary, kRun);
  state_units = round_up(stored_state, kRun);
  const int stages = width / kStage, around = side + kNear * width;

  read_linear(*this, matrix(tables, prefix + "mean", around + width, width),
              matrix(tables, prefix + "scale", around + width, width));
  const Matrix summaries =
      matrix(tables, prefix + "summary", around + side + kNeighbours * width + 1, stored_summary);
  check_summable(summaries, around, prefix + "summary");
  read_summary(*this, summaries);
  const Matrix own_states = matrix(tables, prefix + "own", 2 * width, stored_state);
  check_summable(own_states, width, prefix + "own");
  read_own_state(*this, own_states);
  add_runs(state, matrix(tables, prefix + "state", stored_summary, stored_state), summary_units,
           kRun, state_units, packed_column);
  const Matrix outputs{
      weights(tables, prefix + "output", {stages, stored_state, 2 * kStage}).values,
      stages * stored_state, 2 * kStage};
  for (int stage = 0; stage < stages; ++stage) {
    add_runs(output, outputs.slice(stage * stored_state, stored_state), state_units, kLanes, kLanes,
             packed_column);
  }

  const Aligned<int32_t> scale_bias = biases(tables, prefix + "scale_bias", {width}, width);
  output_bias.resize(2 * width);
  for (int c = 0; c < width; ++c) output_bias[c + (c / kStage + 1) * kStage] = scale_bias[c];
  summary_bias = biases(tables, prefix + "summary_bias", {stored_summary}, summary_units);
  stage_bias = biases(tables, prefix + "stage_bias", {stages, stored_state}, state_units);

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
