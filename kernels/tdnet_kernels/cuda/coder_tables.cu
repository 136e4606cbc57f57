// A model's integer tables, as coder_tables.py lays them out.
//
// A lane has one column in each run of 32: channel 32 r + lane, and likewise the hidden units.

namespace tdnet {

// How a neighbour's symbol counts. The weights for its squashed value and for its magnitude are
// joined by its sign. A neighbour outside the tile borrows a magnitude and has no value.
enum Sign { kPositive, kNegative, kBorrowed, kSigns };

constexpr int kOctet = 8;  // inputs of a dense layer that a lane takes at once

// In the runs of channels from `DenseRuns` on, a near neighbour adds only to the scale of the same
// channel, and side inputs add nothing.
template <int Channels, int Side, int SummaryRuns, int StateRuns, int DenseRuns>
struct Network {
  static constexpr int kChannels = Channels, kSide = Side, kDenseRuns = DenseRuns;
  static constexpr int kSummaryRuns = SummaryRuns, kStateRuns = StateRuns;
  static constexpr int kRuns = (Channels + kWarp - 1) / kWarp, kWidth = kRuns * kWarp;
  static constexpr int kAround = 2 + (SummaryRuns + 1) / 2 * 2;

  // The weights for the mean and the scale in the first run, and then for the summary. The rows
  // are [neighbour][sign][channel], and then [side input][2 signs].
  Vector<short, kAround> around[kNeighbours * kSigns * kWidth + 2 * Side][kWarp];
  // These two are for the mean and the scale.
  Vector<short, 2> near[DenseRuns][kNear * kWidth + Side][kWarp];
  Vector<short, 2> own[kRuns][kWidth][kWarp];
  int same_channel[kNear][kWidth];
  Vector<short, StateRuns> own_state[2][kWidth][kWarp];  // by sign
  Vector<LAYER_WEIGHT, kOctet> state[SummaryRuns * kWarp / kOctet][StateRuns][kWarp];
  // Lane 8 q + k takes the q-th octet of a run of units, for the mean and the scale of channel k.
  Vector<LAYER_WEIGHT, kOctet> output[kWidth / kStage][StateRuns][2][kWarp];
  int summary_bias[SummaryRuns][kWarp], summary_step[SummaryRuns][kWarp];
  int stage_bias[kWidth / kStage][StateRuns][kWarp], scale_bias[kWidth];
  // The decisions are in the order of symbol_syntax.h.
  Vector<State, 4> start_states[kDecisions * kContexts / 4];
};

struct Tables {
  Network<DETAIL_NETWORK> detail;
#if MEAN_PLANES
  Network<MEANS_NETWORK> means;
  Vector<short, kOctet> mean_synthesis[kMeanTaps][kMeanTaps][kMeanPlanes][kMeanChannels / kOctet];
#endif
  short squash[kMaxFeature + 1];
  uint8_t scale_bins[kScaleEntries], shifts[kScaleBins];
  State end_states[kScaleBins];
  int ending_bins, lowest_log_step, highest_log_step, unused;
};
static_assert(sizeof(Tables) == TABLE_BYTES, "coder_tables.py must agree");

}  // namespace tdnet
