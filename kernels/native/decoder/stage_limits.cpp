#include "stage_limits.h"

#include "../entropy/symbol_model.h"
#include "stopwatch.h"

namespace tdnet {
namespace {

// Decisions outside the symbols' states, such as raw bits, share one more state.
double seconds_to_read(const std::vector<Decision>& decisions, std::vector<State> states) {
  states.push_back(kEvenOdds);
  std::vector<State> writers_states = states;
  std::vector<uint8_t> stream;
  Encoder encoder({&stream});
  size_t ones = 0;
  for (const Decision decision : decisions) {
    ones += encoder.bit<SymbolModel::kRate>(writers_states[decision.state], decision.value);
  }
  encoder.finish();

  Stopwatch watch;
  Decoder decoder(stream.data(), stream.size());
  for (const Decision decision : decisions) {
    ones -= decoder.bit<SymbolModel::kRate>(states[decision.state], false);
  }
  const double seconds = watch.lap();
  if (ones || states != writers_states) throw std::logic_error("the decisions did not come back");
  return seconds;
}

int64_t weights_in(const Layer& layer) {
  int64_t count = 0;
  for (const Panel& panel : layer) count += panel.size();
  return count;
}

template <int Taps>
int64_t weights_in(const Convolution<Taps>& convolution) {
  return (Taps + 1) * (Taps + 1) * weights_in(convolution.parts[0][0]);
}

}  // namespace

Limit parse_limit(const TileCoder& coder, const Tile& tile) {
  const auto [means, detail] = coder.decisions(tile);
  const Tables& tables = coder.tables();
  const double of_means = tables.means ? seconds_to_read(means, tables.means->start_states) : 0;
  return {static_cast<int64_t>(means.size() + detail.size()),
          of_means + seconds_to_read(detail, tables.detail->start_states)};
}

Limit synthesis_limit(const TileCoder& coder, const SynthesisWeights& weights, const Tile& tile) {
  // A position is one square of 2 x 2 cells.
  const int64_t filter = weights_in(weights.responses) + weights_in(weights.mix) +
                         weights_in(weights.corrections) +
                         4 * (weights_in(weights.squeeze) + weights_in(weights.gates));
  const int64_t map =
      weights_in(weights.map_first) + weights_in(weights.map_second) + weights_in(weights.map_hint);
  const SparseTile sparse = coder.sparse(tile);
  const auto is_set = [](int16_t symbol) { return symbol != 0; };
  const int64_t means = std::count_if(sparse.mean_blocks.begin(), sparse.mean_blocks.end(), is_set);
  const int64_t of_detail = kQuarter + weights.gain_weights.size() / kDetailChannels;
  const int64_t multiplications =
      (filter + map + kMeanPlanes * kQuarter) * tile.height * tile.width +
      of_detail * sparse.detail.symbols.size() + means * kMeanPlanes * kMeanTaps * kMeanTaps;

  // A core takes a moment to power up its widest multipliers.
  coder.kernels().multiply_flat_out(multiplications / 4, 0.5f);
  Stopwatch watch;
  coder.kernels().multiply_flat_out(multiplications, 0.5f);
  return {multiplications, watch.lap()};
}

}  // namespace tdnet
