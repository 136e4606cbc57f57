// Predicts each symbol of a grid from those before it, in integers only, and codes it.
//
// Most symbols are zero, and add nothing to any sum. So a finished position adds the weights of
// the others to the positions ahead, which then find their sums waiting. Values are whole
// numbers, squashed values and hidden units are in 2^-6, weights in 2^-12.
#pragma once

#include "integer_ops.h"
// The rest build on each other, in this order.
#include "pending_sums.h"
#include "side_inputs.h"

namespace tdnet::TDNET_SET {

class ContextModel {
 public:
  // Channels from `used` on are not coded.
  ContextModel(const Tables& shared, const ContextTables& net, const Grid& grid, const Gaps& gaps,
               int used)
      : squash_(shared.squash.data()),
        net_(net),
        own_state_(net.own_state.data()),
        grid_(grid),
        gaps_(gaps),
        used_(used),
        summary_units_(net.summary_units),
        state_units_(net.state_units),
        dense_runs_(std::max(
            {net.side_mean.runs, net.side_scale.runs, net.near_mean.runs, net.near_scale.runs})),
        end_states_(shared.end_states),
        pending_(net, runs_added_to(used)),
        symbols_(shared, net) {
    if (net.side) side_.emplace(shared, grid.mean_blocks, grid.height, grid.width);
    std::copy_n(shared.scale_bins.data(), kScaleEntries, scale_bins_);
    const int log_step = std::clamp(grid.log_step, shared.lowest_log_step, shared.highest_log_step);
    for (int unit = 0; unit < net.summary_units; ++unit) {
      const auto bias = static_cast<uint32_t>(net.summary_bias[unit]);
      summary_bias_[unit] = static_cast<int32_t>(bias + net.summary_step[unit] * log_step);
    }
    for (int c = 0; c < net.width; ++c) {
      skipped_[0][c] = c >= used || gaps.channels[c];
      skipped_[1][c] = skipped_[0][c] || c >= gaps.base;
    }
  }

  template <class Coder>
  SparseGrid code(Coder& shared_coder) {
    if constexpr (std::is_same_v<Coder, Trace>) shared_coder.watch(symbols_.states());
    SparseGrid coded;
    coded.starts.resize(grid_.height * grid_.width + 1);
    int here = 0;
    for (int y = 0; y < std::min(grid_.height, grid_.rows); ++y) {
      if (side_) side_->add_row(y, net_, pending_);
      for (int x = 0; x < grid_.width; ++x, ++here) {
        start_position(y, x);
        const int runs = code_position(shared_coder, here, gaps_.rows[y] || gaps_.columns[x]);
        for (int run = runs, end = runs_added_to(reach_); run < end; ++run) {
          clear(pending_.linear(run, place_).means);
          clear(pending_.linear(run, place_).scales);
        }
        reaches_[y & 1][1 + x] = own_.count ? own_.channels[own_.count - 1] + 1 : 0;
        if (own_.count) {
          hand_on(y, x);
          coded.channels.insert(coded.channels.end(), own_.channels, own_.channels + own_.count);
          coded.symbols.insert(coded.symbols.end(), own_.symbols, own_.symbols + own_.count);
        }
        coded.starts[here + 1] = static_cast<int>(coded.symbols.size());
      }
    }
    std::fill(coded.starts.begin() + here + 1, coded.starts.end(), coded.starts[here]);
    return coded;
  }

 private:
  static constexpr int kUsualCentre = 0;
  alignas(64) static constexpr int32_t kZeros[kRun] = {};

  // By the side inputs, and by neighbours that have only channels below `reach`.
  int runs_added_to(int reach) const { return std::max(dense_runs_, divide_up(reach, kRun)); }

  __attribute__((noinline)) void start_position(int y, int x) {
    own_.count = 0;
    place_ = PendingSums::place(y, x);
    const int *above = &reaches_[~y & 1][1 + x], west = reaches_[y & 1][x];
    reach_ = std::max(std::max(west, above[0]), std::max(above[-1], above[1]));
    stage_ = {net_.stage_bias.data(), net_.output_bias.data(), net_.output.run(0)};

    for (size_t from = 0; from * kRun < summary_units_; ++from) {
      int32_t* summary = pending_.summary(from, place_);
      size_t to = 0;
      do {
        rectified_layer<kRun>(state_ + to, from ? state_ + to : kZeros, summary,
                              summary_bias_ + from * kRun,
                              net_.state.run(to / kRun) + from * kRun * kRun);
      } while (__builtin_expect((to += kRun) < state_units_, false));
      clear(summary);
    }
  }

  // A missing neighbour borrows the magnitudes of W, or else of N, and has no values.
  TDNET_INLINE void hand_on(int y, int x) {
    own_.pad();
    pending_.spread(own_, place_, PendingSums::place(y + 1, x));
    if (x + 1 < grid_.width && (y < 2 || x == 0 || x + 2 == grid_.width)) lend_to(y, x + 1);
    if (x == 0) lend_to(y + 1, 0);
  }

  __attribute__((noinline)) void lend_to(int y, int x) {
    const bool inside[kNeighbours] = {x > 0, y > 0, y > 0 && x > 0, y > 0 && x + 1 < grid_.width,
                                      x > 1, y > 1};
    for (int neighbour = 0; neighbour < kNeighbours; ++neighbour) {
      if (!inside[neighbour]) pending_.lend(own_, PendingSums::place(y, x), neighbour);
    }
  }

  // Most positions end early, so their own symbols reach a run only once it begins.
  TDNET_INLINE void start_run(size_t run) {
    take(sums_.means, pending_.linear(run, place_).means);
    take(sums_.scales, pending_.linear(run, place_).scales);
    run_own_ = &net_.own[run * net_.width];
    if (!own_.count) return;
    own_.pad();
    add_lines(
        {sums_.means, sums_.scales}, own_.count,
        [&](int line) { return line ? own_.magnitudes : own_.values; },
        [&](size_t entry) { return run_own_[own_.channels[entry]].data(); });
  }

  // Stages come in order, so it moves on to the next one's weights.
  TDNET_INLINE void start_stage() {
    const int32_t* start = stage_.output_bias;
    size_t unit = 0;
    do {
      rectified_layer<2 * kStage>(correction_, start, state_ + unit, stage_.bias, stage_.output);
      start = correction_;
      stage_.bias += kRun;
      stage_.output += kRun * 2 * kStage;
    } while (__builtin_expect((unit += kRun) < state_units_, false));
    stage_.output_bias += 2 * kStage;
  }

  TDNET_INLINE void predict_stage(size_t first, const int32_t* skipped) {
    predict(predicted_, sums_.means + first % kRun, sums_.scales + first % kRun, correction_,
            skipped);
  }

  TDNET_INLINE size_t context(size_t k) const {
    return predicted_.first_context[k] + uint32_t{scale_bins_[predicted_.scale_entry[k]]};
  }

  // A stage reads the state only at its start, so the state can take a symbol in at once.
  TDNET_INLINE void take_in(size_t channel, int symbol) {
    auto value = static_cast<int16_t>(symbol);
    size_t size = static_cast<uint32_t>(std::abs(symbol));
    if (__builtin_expect(size > kMaxFeature, false)) {
      if (size > INT16_MAX) refuse_stream(kSymbolOutOfRange);
      value = symbol < 0 ? -kMaxFeature : kMaxFeature;
      size = kMaxFeature;
    }
    const int16_t magnitude = squash_[size];
    const uint32_t row = signed_channel(channel, symbol < 0);
    const Lines<2>& weights = run_own_[channel];
    add_line(sums_.means, weights[0], value);
    add_line(sums_.scales, weights[1], magnitude);
    add_line(state_, own_state_[row], magnitude);
    for (size_t run = 1; __builtin_expect(run * kRun < state_units_, false); ++run) {
      add_line(state_ + run * kRun, own_state_[run * 2 * net_.width + row], magnitude);
    }
    const size_t entry = own_.count++;
    own_.channels[entry] = static_cast<int16_t>(channel);
    own_.signed_channels[entry] = row;
    own_.symbols[entry] = static_cast<int16_t>(symbol);
    own_.values[entry] = value;
    own_.magnitudes[entry] = magnitude;
  }

  // Returns how many runs it began.
  template <class Coder>
  __attribute__((noinline)) int code_position(Coder& shared_coder, int here, bool in_gap) {
    Coder coder = std::move(shared_coder);  // nothing points at this one, so it stays in registers
    int16_t* const symbols = Coder::kReads ? nullptr : grid_.symbols + here * grid_.stride;
    const size_t count = in_gap ? std::min(gaps_.base, used_) : used_;
    const Predictions& all = predicted_;
    size_t first = 0;
    for (bool may_end = true; first < count;) {
      const int32_t* const skipped = skipped_[in_gap] + first;
      if (first % kRun == 0) start_run(first / kRun);
      start_stage();
      predict_stage(first, skipped);
      const size_t known = own_.count;
      for (size_t k = 0; k < kStage; ++k) {
        int symbol;
        if (!std::is_same_v<Coder, DryRun> && __builtin_expect(!all.unusual[k], true)) {
          const int given = Coder::kReads ? 0 : symbols[first + k];
          symbol = symbols_.code(coder, given, {kUsualCentre, all.towards[k], context(k)});
        } else {
          if (skipped[k]) continue;
          const Prediction predicted{all.centre[k], all.towards[k], context(k)};
          if constexpr (std::is_same_v<Coder, DryRun>) do_tasks(here, first + k, predicted);
          symbol = symbols_.code(coder, Coder::kReads ? 0 : symbols[first + k], predicted);
        }
        if (!Coder::kReads) symbol = symbols[first + k];  // which need not wait for the coder
        if (__builtin_expect(symbol == 0, true)) continue;
        take_in(first + k, symbol);
        predict_stage(first, skipped);
      }

      first += kStage;
      if (own_.count > known) {
        may_end = true;
      } else if (may_end && reach_ <= static_cast<int>(first) && first < count) {
        uint8_t bin = 0;
        for (const uint32_t entry : all.scale_entry) bin = std::max(bin, scale_bins_[entry]);
        if (bin >= end_states_.size()) continue;
        const bool more = !Coder::kReads && any_left(symbols, first, count);
        if (std::is_same_v<Coder, DryRun> && grid_.tasks.position_bits) {
          Meter meter;
          meter.bit<kEndRate>(end_states_[bin], more);
          grid_.tasks.position_bits[here] += meter.bits;
        }
        if (!coder.template bit<kEndRate>(end_states_[bin], more)) break;
        may_end = false;
      }
    }
    shared_coder = std::move(coder);
    return divide_up(static_cast<int>(first), kRun);
  }

  TDNET_INLINE void do_tasks(int here, size_t channel, const Prediction& predicted) {
    const auto& [offsets, price, position_bits] = grid_.tasks;
    const size_t at = here * grid_.stride + channel;
    int16_t& symbol = grid_.symbols[at];
    if (offsets)
      symbol = static_cast<int16_t>(symbols_.choose(symbol, offsets[at], price, predicted));
    if (position_bits) position_bits[here] += symbols_.bits(symbol, predicted);
  }

  bool any_left(const int16_t* symbols, size_t first, size_t count) const {
    const uint8_t* dropped = gaps_.channels.data();
    int16_t any = 0;
    for (size_t c = first; c < count; ++c) any |= symbols[c] & (dropped[c] ? 0 : -1);
    return any != 0;
  }

  const int16_t* const squash_;
  const ContextTables& net_;
  const Line* const own_state_;
  const Grid grid_;
  const Gaps& gaps_;
  const int used_;
  const size_t summary_units_, state_units_;
  const int dense_runs_;
  // Whether each channel is left out: at most positions, and at those in a gap.
  alignas(32) int32_t skipped_[2][kMaxWidth];
  std::vector<State> end_states_;
  PendingSums pending_;
  int reaches_[2][kMaxTileSide + 2] = {};  // one past a position's last channel, for two rows

  // The position being coded.
  Entries own_;
  size_t place_ = 0;                   // in the pending sums
  int reach_ = 0;                      // the furthest of the near neighbours
  const Lines<2>* run_own_ = nullptr;  // for the run being coded
  struct {
    const int32_t *bias, *output_bias;
    const int16_t* output;
  } stage_ = {};     // the next one's
  LinearSums sums_;  // likewise
  Predictions predicted_;
  alignas(64) int32_t correction_[2 * kStage], state_[kMaxUnits], summary_bias_[kMaxUnits];

  uint8_t scale_bins_[kScaleEntries];  // a copy, so that the inner loop needs one pointer less
  SymbolModel symbols_;
  std::optional<SideInputs> side_;
};

// One past the last channel that has any symbol.
inline int channels_in_use(const Grid& grid, int channels) {
  int used = 0;
  for (int i = 0; i < grid.height * grid.width; ++i) {
    const int16_t* symbols = grid.symbols + i * grid.stride;
    int16_t any = 0;
    for (int c = used; c < channels; ++c) any |= symbols[c];
    for (int c = used; any && c < channels; ++c) used = symbols[c] ? c + 1 : used;
  }
  return used;
}

template <class Coder>
SparseGrid code_grid(Coder& coder, const Tables& shared, const ContextTables& net, const Grid& grid,
                     const Gaps& gaps) {
  const int in_use = Coder::kReads ? 0 : channels_in_use(grid, net.channels);
  const int used = code_used_channels(coder, in_use, net.channels, gaps.channels.data());
  if (!used || !grid.rows) return {std::vector<int>(grid.height * grid.width + 1), {}, {}};
  // It is too large for the stack of some threads.
  return std::make_unique<ContextModel>(shared, net, grid, gaps, used)->code(coder);
}

}  // namespace tdnet::TDNET_SET
