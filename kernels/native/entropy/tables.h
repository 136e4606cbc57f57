// A model's integer tables, checked once so that the coder can index them freely, and laid out in
// the order in which it reads them.
#pragma once

#include <optional>

#include "../arrays.h"

namespace tdnet {

constexpr int kLanes = 16;          // every stored table is a multiple of this many columns wide
constexpr int kRun = 64;            // columns whose sums are made together
constexpr int kStage = 8;           // channels coded between two readings of the hidden state
constexpr int kStageCountBits = 5;  // of the count that starts each grid
constexpr int kMaxWidth = kStage << kStageCountBits;
constexpr int kMaxUnits = 128;       // the widest hidden layer
constexpr int kWeightFraction = 12;  // weights are in 2^-12
constexpr int kNear = 4;             // W, N, NW, NE: these give values and magnitudes
constexpr int kNeighbours = 6;       // WW and NN give magnitudes only
constexpr int kMaxFeature = 8191;    // inputs are clipped to this size

constexpr int kScaleEntries = 2048;  // scale sums, in 2^-6 and offset by kScaleOrigin
constexpr int kScaleOrigin = 256;
constexpr int kScaleBins = 64;
constexpr int kFractionBins = 8;
constexpr int kContexts = kScaleBins * kFractionBins;
constexpr int kUnarySteps = 11;
// In each context: is it the centre, which side, then a unary run on each side.
constexpr int kDecisions = 2 + 2 * kUnarySteps;
constexpr int kStateCount = kContexts * kDecisions;

// Most symbols need at most three decisions, and have a mean near a whole number. So in memory a
// context is its fraction bin and then its scale bin, and its first four states lie together:
// centre, side, and the first step on each side. The other steps follow, after all of those.
constexpr int kFirstStates = 4;
constexpr int context_of(int scale_bin, int fraction_bin) {
  return fraction_bin * kScaleBins + scale_bin;
}

// `side` is 0 towards the mean and 1 away from it.
constexpr size_t step_state(size_t context, size_t side, size_t step) {
  return step == 0 ? context * kFirstStates + 2 + side
                   : kContexts * kFirstStates + (2 * context + side) * (kUnarySteps - 1) + step - 1;
}

// Where a state of the stored order, [scale bin][fraction bin][decision], is in memory.
constexpr size_t state_in_memory(int stored) {
  const int bins = stored / kDecisions, decision = stored % kDecisions;
  const int context = context_of(bins / kFractionBins, bins % kFractionBins);
  if (decision < 2) return context * kFirstStates + decision;
  return step_state(context, (decision - 2) / kUnarySteps, (decision - 2) % kUnarySteps);
}

constexpr int kMeanPlanes = 3;
constexpr int kMeanBlock = 4;  // positions a side in one block of the mean planes' transform
constexpr int kMeanChannels = kMeanPlanes * kMeanBlock * kMeanBlock;
constexpr int kMeanTaps = 2 * kMeanBlock;
constexpr int kSideInputs = 8 * kMeanPlanes;

using NamedTables = NamedArrays<int32_t>;

// Weights of which a few rows are added up at a time, as [run][row][kRun]. Columns after the last
// run are all zero, which is how a banded model costs less than a full one.
struct RowTable {
  const int16_t* run(int index) const {
    return weights.data() + static_cast<size_t>(index) * rows * kRun;
  }

  int rows = 0, runs = 0;
  Aligned<int16_t> weights;
};

// Weights that all inputs pass through, as [run of columns][pair of inputs][column][2], since one
// instruction multiplies two 16-bit numbers and adds the products.
struct PairedTable {
  const int16_t* run(int index) const { return weights.data() + index * run_size; }

  size_t run_size = 0;
  int runs = 0;
  Aligned<int16_t> weights;
};

// Hidden units are rectified 32 at a time, and come out in the order that vectors pack them in.
constexpr int kPackedUnits = 2 * kLanes;
constexpr int packed_unit(int place) {
  return place / kPackedUnits * kPackedUnits + place % kPackedUnits / 8 * 4 +
         place % 8 / 4 * kLanes + place % 4;
}

// One context network. Rows are in the order of docs/format.md, but for those "by sign": there an
// input has a row for when it is positive and one for when it is negative, not one for its
// squashed value and one for its magnitude. So a symbol costs one row and not two.
struct ContextTables {
  ContextTables(const NamedTables& tables, const std::string& prefix, int channels, int side);

  int channels, side;
  int width;                       // channels, padded to a multiple of kLanes
  int summary_units, state_units;  // padded to a multiple of kPackedUnits

  // In runs of kRun columns. The summary pairs each input's squashed value with its magnitude.
  PairedTable side_mean, side_scale, side_summary;

  RowTable mean, scale;  // near neighbours
  int mean_band;         // a neighbour's channels from this one on reach no mean
  // [near][kMaxWidth], if a neighbour reaches only the scale of the same channel. Then `scale`
  // has no runs.
  Aligned<int16_t> same_channel_scale;
  Aligned<int16_t> own;  // [run][channel][mean, scale][kRun]

  RowTable summary;            // near neighbours by sign, then all magnitudes, then the step
  PairedTable state, output;   // in runs of kLanes columns; `output` has one for each stage
  Aligned<int16_t> own_state;  // by sign: [2 width][state_units]
  Aligned<int32_t> scale_bias, summary_bias, stage_bias;
  std::vector<uint32_t> start_states;  // see state_in_memory
};

struct Tables {
  explicit Tables(const NamedTables& tables);

  int channels, base_channels, mean_planes;
  int lowest_log_step, highest_log_step;
  std::vector<int16_t> squash;
  std::vector<uint8_t> scale_bins, shifts;
  // A position may end after a stage of zeros whose largest scale bin has one of these states.
  std::vector<uint32_t> end_states;
  Aligned<int16_t> mean_synthesis;  // [pair of channels][plane][row][column][2]
  std::optional<ContextTables> means, detail;
};

}  // namespace tdnet
