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
        near_runs_(net.near_runs.data()),
        grid_(grid),
        gaps_(gaps),
        used_(used),
        state_units_(net.state_units),
        side_runs_(std::max(net.side_mean.runs, net.side_scale.runs)),
        end_states_(shared.end_states),
        pending_(net, std::max(runs_added_to(used), divide_up(used, kRun))),
        symbols_(shared, net) {
    if (net.side) side_.emplace(shared, grid.mean_blocks, grid.height, grid.width);
    std::copy_n(shared.scale_bins.data(), kScaleEntries, scale_bins_);
    const int log_step = std::clamp(grid.log_step, shared.lowest_log_step, shared.highest_log_step);
    for (int unit = 0; unit < net.summary_units; ++unit) {
      const auto bias = static_cast<uint32_t>(net.summary_bias[unit]);
      summary_bias_[unit] = static_cast<int32_t>(bias + net.summary_step[unit] * log_step);
    }
    for (int c = 0; c < used; ++c) {
      if (gaps.channels[c]) continue;
      kept_[0][c / kStage] |= 1 << c % kStage;
      if (c < gaps.base) kept_[1][c / kStage] |= 1 << c % kStage;
    }
  }

  template <class Coder>
  SparseGrid code(Coder& shared_coder) {
    if constexpr (std::is_same_v<Coder, Trace>) shared_coder.watch(symbols_.states());
    starts_.assign(grid_.height * grid_.width + 1, 0);
    for (int y = 0, here = 0; y < grid_.height; ++y) {
      if (side_) side_->add_row(y, net_, pending_);
      for (int x = 0; x < grid_.width; ++x, ++here) {
        start_position(y, x);
        const int runs = code_position(shared_coder, here, gaps_.rows[y] || gaps_.columns[x]);
        for (int run = runs, end = runs_added_to(reach_); run < end; ++run) {
          pending_.take_linear(run, sums_);  // only to clear them
        }
        if (end_ > first_own_) pending_.spread(first_own_, end_);
        reaches_[y & 1][1 + x] = end_ > first_own_ ? end_[-1].channel + 1 : 0;
        starts_[here + 1] = static_cast<int>(end_ - entries_.data());
      }
    }
    return sparse_grid();
  }

 private:
  static constexpr int kEndRate = 7;
  alignas(64) static constexpr int32_t kZeros[kPackedUnits] = {};

  // By the side inputs, and by neighbours that have only channels below `reach`.
  int runs_added_to(int reach) const {
    return std::max(side_runs_, reach ? near_runs_[reach - 1].end : 0);
  }

  SparseGrid sparse_grid() {
    const size_t count = starts_.back();
    SparseGrid grid{std::move(starts_), std::vector<int16_t>(count), std::vector<int16_t>(count)};
    for (size_t i = 0; i < count; ++i) {
      grid.channels[i] = static_cast<int16_t>(entries_[i].channel);
      grid.symbols[i] = static_cast<int16_t>(entries_[i].symbol);
    }
    return grid;
  }

  __attribute__((noinline)) void start_position(int y, int x) {
    const size_t here = y * grid_.width + x, first = starts_[here];
    if (first + used_ > entries_.size()) entries_.resize(2 * (first + used_));
    first_own_ = end_ = entries_.data() + first;
    const int *above = &reaches_[~y & 1][1 + x], west = reaches_[y & 1][x];
    reach_ = std::max(std::max(west, above[0]), std::max(above[-1], above[1]));

    stage_ = {net_.stage_bias.data(), net_.output_bias.data(), net_.output.run(0)};

    pending_.move_to(y, x);
    if ((y < 2 || x < 2 || x + 1 == grid_.width) && here > 0) borrow_magnitudes(y, x);
    alignas(64) int32_t summary[kMaxUnits];
    for (int unit = 0; unit < net_.summary_units; unit += kRun) {
      pending_.take_summary(unit / kRun, summary + unit);
    }
    for (size_t unit = 0; unit < state_units_; unit += kPackedUnits) {
      rectified_layer<2>(state_ + unit, kZeros, summary, summary_bias_, net_.summary_units,
                         net_.state.run(static_cast<int>(unit / kLanes)));
    }
  }

  // A missing neighbour borrows the magnitudes of W, or else of N, and has no values.
  __attribute__((noinline)) void borrow_magnitudes(int y, int x) {
    const int lender = y * grid_.width + x - (x > 0 ? 1 : grid_.width);
    const bool inside[kNeighbours] = {x > 0, y > 0, y > 0 && x > 0, y > 0 && x + 1 < grid_.width,
                                      x > 1, y > 1};
    const Entry *first = &entries_[starts_[lender]], *end = &entries_[starts_[lender + 1]];
    for (int neighbour = 0; first < end && neighbour < kNeighbours; ++neighbour) {
      if (!inside[neighbour]) pending_.add_borrowed(neighbour, first, end);
    }
  }

  // Most positions end early, so their own symbols reach a run only once it begins.
  TDNET_INLINE void start_run(size_t run) {
    pending_.take_linear(run, sums_);
    run_own_ = &net_.own[run * net_.width];
    if (end_ > first_own_) add_linear(sums_, first_own_, end_, run_own_);
  }

  // Stages come in order, so it moves on to the next one's weights.
  TDNET_INLINE void start_stage(size_t first) {
    rectified_layer<1>(correction_, stage_.output_bias, state_, stage_.bias, state_units_,
                       stage_.output);
    stage_.output_bias += 2 * kStage;
    stage_.bias += state_units_;
    stage_.output += state_units_ * kLanes;
    predict_stage(first);
  }

  TDNET_INLINE void predict_stage(size_t channel) {
    const size_t first = channel & (kRun - kStage);
    predict(predicted_, sums_.means + first, sums_.scales + first, correction_);
  }

  TDNET_INLINE size_t context(size_t k) const {
    return predicted_.first_context[k] + uint32_t{scale_bins_[predicted_.scale_entry[k]]};
  }

  // A stage reads the state only at its start, so the state can take a symbol in at once.
  TDNET_INLINE void take_in(size_t channel, int symbol) {
    int value = symbol;
    size_t size = static_cast<uint32_t>(std::abs(symbol));
    if (__builtin_expect(size > kMaxFeature, false)) {
      if (size > INT16_MAX) refuse_stream("a symbol in a tile is out of range");
      value = symbol < 0 ? -kMaxFeature : kMaxFeature;
      size = kMaxFeature;
    }
    const int16_t magnitude = squash_[size];
    const uint32_t negative = symbol < 0 ? 1 : 0;
    const auto summary = static_cast<uint32_t>(channel * sizeof(SummaryWeights));
    const Entry entry{static_cast<uint32_t>(channel),
                      negative,
                      summary,
                      summary + negative * uint32_t{kNear * sizeof(Line)},
                      near_runs_[channel].origin,
                      halves(value, magnitude),
                      halves(magnitude, magnitude),
                      symbol};
    add_linear(sums_, &entry, &entry + 1, run_own_);
    predict_stage(channel);
    add_units(state_, entry, own_state_);
    for (size_t run = 1; __builtin_expect(run * kRun < state_units_, false); ++run) {
      add_units(state_ + run * kRun, entry, own_state_ + run * 2 * net_.width);
    }
    *end_++ = entry;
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
      if (first % kRun == 0) start_run(first / kRun);
      start_stage(first);
      const Entry* const known = end_;
      for (uint64_t wanted = kept_[in_gap][first / kStage]; wanted; wanted &= wanted - 1) {
        const size_t k = __builtin_ctzll(wanted), c = first + k;
        const Prediction predicted{all.centre[k], all.towards[k], context(k)};
        if constexpr (std::is_same_v<Coder, DryRun>) do_tasks(here, c, predicted);
        const int symbol = symbols_.code(coder, Coder::kReads ? 0 : symbols[c], predicted);
        if (__builtin_expect(symbol != 0, false)) take_in(c, symbol);
      }

      first += kStage;
      if (end_ > known) {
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
  const NearRuns* const near_runs_;
  const Grid grid_;
  const Gaps& gaps_;
  const int used_;
  const size_t state_units_;
  const int side_runs_;
  // For each stage, a bit for each channel that is coded: at most positions, and at those in a gap.
  uint8_t kept_[2][kMaxWidth / kStage] = {};
  std::vector<State> end_states_;
  PendingSums pending_;

  // The non-zero symbols so far, with room to spare.
  std::vector<int> starts_;
  std::vector<Entry> entries_;
  int reaches_[2][kMaxTileSide + 2] = {};  // one past a position's last channel, for two rows

  // The position being coded.
  Entry *first_own_ = nullptr, *end_ = nullptr;
  int reach_ = 0;                           // the furthest of the near neighbours
  const LinearWeights* run_own_ = nullptr;  // for the run being coded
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

// The weakest channels are often zero throughout, and then need not be visited.
template <class Coder>
int code_used_channels(Coder& coder, int channels, const Grid& grid, const Gaps& gaps) {
  int used = 0;
  for (int i = 0; !Coder::kReads && i < grid.height * grid.width; ++i) {
    const int16_t* symbols = grid.symbols + i * grid.stride;
    int16_t any = 0;
    for (int c = used; c < channels; ++c) any |= symbols[c];
    for (int c = used; any && c < channels; ++c) used = symbols[c] ? c + 1 : used;
  }
  const int stages = static_cast<int>(code_bits(coder, divide_up(used, kStage), kStageCountBits));
  used = std::min(stages * kStage, channels);
  while (used > 0 && gaps.channels[used - 1]) --used;
  return used;
}

template <class Coder>
SparseGrid code_grid(Coder& coder, const Tables& shared, const ContextTables& net, const Grid& grid,
                     const Gaps& gaps) {
  const int used = code_used_channels(coder, net.channels, grid, gaps);
  if (!used) return {std::vector<int>(grid.height * grid.width + 1), {}, {}};
  // It is too large for the stack of some threads.
  return std::make_unique<ContextModel>(shared, net, grid, gaps, used)->code(coder);
}

}  // namespace tdnet::TDNET_SET
