// A model's integer tables, checked once so that the coder can index them freely, and laid out in
// the order in which it reads them.
#pragma once

#include <array>
#include <optional>

#include "../arrays.h"
#include "format.h"

namespace tdnet {

constexpr int kLanes = 16;      // every stored table is a multiple of this many columns wide
constexpr int kRun = 32;        // columns whose sums are made together
constexpr int kMaxUnits = 128;  // the widest hidden layer

// The states of all first decisions come first.
// After a context's state for the side come its steps: towards the mean and away from it, in turns.
constexpr size_t side_state(size_t context) { return kContexts + context * (kDecisions - 1); }

// Where a state of the stored order, [scale bin][fraction bin][decision], is in memory.
constexpr size_t state_in_memory(int stored) {
  const int bins = stored / kDecisions, decision = stored % kDecisions;
  const int context = context_of(bins / kFractionBins, bins % kFractionBins);
  if (decision < 2) return decision == 0 ? context : side_state(context);
  return side_state(context) + 1 + (decision - 2) % kUnarySteps * 2 + (decision - 2) / kUnarySteps;
}

using NamedTables = NamedArrays<int32_t>;

// Vectors pack a run of 32-bit sums into 16 bits, and unpack it, in this order.
constexpr int packed_column(int place) {
  return place / kRun * kRun + place % kRun / 8 * 4 + place % 8 / 4 * kLanes + place % 4;
}

// What one input adds to a run of columns, in that order. It is one cache line.
struct alignas(64) Line {
  int16_t weights[kRun];
};

template <int Count>
using Lines = std::array<Line, Count>;

// The weights for an input's squashed value and for its magnitude are joined by its sign, so that
// it costs one product. Such tables have two rows for each channel.
constexpr uint32_t signed_channel(size_t channel, bool negative) {
  return static_cast<uint32_t>(2 * channel + (negative ? 1 : 0));
}

// What a symbol adds to the means, or to the scales, of the positions whose near neighbour it is.
struct NearTable {
  size_t runs = 0;                // any later ones are all zero
  Aligned<Lines<kNear>> weights;  // [run][channel]
};

// Weights that all inputs pass through, as [run of columns][pair of inputs][column][2].
struct PairedTable {
  const int16_t* run(size_t index) const { return weights.data() + index * run_size; }

  size_t run_size = 0, runs = 0;
  Aligned<int16_t> weights;
};

constexpr int kSignsOfPair = 4;

// One context network.
struct ContextTables {
  ContextTables(const NamedTables& tables, const std::string& prefix, int channels, int side);

  int channels, side;
  int width;                       // channels, padded to a multiple of kLanes
  int summary_units, state_units;  // padded to a multiple of kRun

  // In runs of kRun columns. The summary has each pair of inputs once for each kSignsOfPair, with
  // the first input's sign in the lower bit.
  PairedTable side_mean, side_scale, side_summary;

  // In a banded model a neighbour's magnitude reaches only the scale of the same channel, and its
  // values only from the channels below `band`. Then `near_scale` is empty, and otherwise
  // `same_channel_scale` is.
  NearTable near_mean, near_scale;
  std::vector<std::array<int32_t, kNear>> same_channel_scale;  // [channel]
  size_t band;

  Aligned<Lines<2>> own;                         // [run][channel]: to the means, and to the scales
  Aligned<Lines<kNeighbours>> summary;           // [run][signed channel]
  Aligned<Lines<kNeighbours>> borrowed_summary;  // [run][channel]: for a magnitude alone
  Aligned<Line> own_state;                       // [run][signed channel]
  PairedTable state;                             // in runs of kRun columns
  PairedTable output;                            // a run of 2 x kStage columns for each stage
  Aligned<int32_t> summary_bias, summary_step, stage_bias;
  Aligned<int32_t> output_bias;  // [stage][kStage zeros for the means, then the scales' biases]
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
