// Predicts each symbol of a grid from those before it, in integers only, and codes it.
//
// Most symbols are zero, so a position is kept as the list of its non-zero ones, and each layer
// adds one weight row per entry. Values are whole numbers, squashed values and hidden units are
// in 2^-6, weights in 2^-12.
#pragma once

#include "integer_ops.h"
#include "side_inputs.h"

namespace tdnet::TDNET_SET {

class ContextModel {
 public:
  ContextModel(const Tables& shared, const ContextTables& net, const Grid& grid, const Gaps& gaps)
      : shared_(shared),
        net_(net),
        grid_(grid),
        gaps_(gaps),
        symbols_(shared, net),
        end_states_(shared.end_states),
        band_ends_(grid.height * grid.width) {
    if (net.side) side_.emplace(shared, grid.mean_blocks, grid.height, grid.width);
    const int log_step = std::clamp(grid.log_step, shared.lowest_log_step, shared.highest_log_step);
    for (int first = 0; first < net.summary_units; first += kRun) {
      const int16_t* step_row = net.summary.run(first / kRun) + (net.summary.rows - 1) * kRun;
      add_row<kRun>(step_summary_ + first, step_row, log_step);
    }
  }

  template <class Coder>
  SparseGrid code(Coder& shared_coder) {
    Coder coder = std::move(shared_coder);  // nothing points at this one, so it stays in registers
    if constexpr (std::is_same_v<Coder, Tally>) coder.watch(symbols_.states(), kStateCount);
    int used = std::min(code_used_stages(coder) * kStage, net_.channels);
    while (used > 0 && gaps_.channels[used - 1]) --used;
    for (int c = 0; c < used; ++c) {
      if (!gaps_.channels[c]) kept_[c / kStage] |= 1 << c % kStage;
    }
    entries_.starts.assign(grid_.height * grid_.width + 1, 0);
    for (int y = 0, here = 0; y < grid_.height; ++y) {
      if (side_) side_->start_row(y);
      for (int x = 0; x < grid_.width; ++x, ++here) {
        if (x % kSidePositions == 0) start_sums(x);
        sums_ = &batch_[x % kSidePositions];
        const int count = gaps_.rows[y] || gaps_.columns[x] ? std::min(gaps_.base, used) : used;
        first_own_ = band_end_ = end_;
        if (count) {
          make_room();
          read_neighbours(y, x);
          code_position(coder, here, count);
        }
        band_ends_[here] = band_end_;
        entries_.starts[here + 1] = end_;
      }
    }
    shared_coder = std::move(coder);
    entries_.signed_channels.resize(end_);
    entries_.symbols.resize(end_);
    return std::move(entries_);
  }

 private:
  static constexpr int kEndRate = 7;
  alignas(64) static constexpr int32_t kZeros[kRun] = {};

  struct PositionSums {
    alignas(64) int32_t means[kMaxWidth], scales[kMaxWidth];  // in 2^-12 and 2^-18
    alignas(64) int32_t summary[kMaxUnits];
  };

  // The weakest channels are often zero throughout, and then need not be visited.
  template <class Coder>
  TDNET_INLINE int code_used_stages(Coder& coder) const {
    int used = 0;
    for (int i = 0; !Coder::kReads && i < grid_.height * grid_.width; ++i) {
      const int16_t* symbols = grid_.symbols + i * grid_.stride;
      int16_t any = 0;
      for (int c = used; c < net_.channels; ++c) any |= symbols[c];
      for (int c = used; any && c < net_.channels; ++c) used = symbols[c] ? c + 1 : used;
    }
    return static_cast<int>(code_bits(coder, divide_up(used, kStage), kStageCountBits));
  }

  // For one more position's entries, and for what Terms reads past them.
  void make_room() {
    const size_t needed = end_ + net_.width + Terms::kBatch;
    if (needed <= magnitudes_.size()) return;
    for (auto* list : {&entries_.signed_channels, &entries_.symbols, &magnitudes_}) {
      list->resize(2 * needed);
    }
  }

  // For the next few positions: the biases, and what the side inputs add.
  __attribute__((noinline)) void start_sums(int x) {
    constexpr int kPairs = SideInputs::kPairs;
    for (int run = 0, c = 0; c < net_.width; ++run, c += kRun) {
      start_run_of<kPairs>(batch_[0].means + c, kZeros, &SideInputs::values, x, net_.side_mean,
                           run);
      start_run_of<kPairs>(batch_[0].scales + c, &net_.scale_bias[c], &SideInputs::magnitudes, x,
                           net_.side_scale, run);
    }
    for (int run = 0, unit = 0; unit < net_.summary_units; ++run, unit += kRun) {
      start_run_of<2 * kPairs>(batch_[0].summary + unit, step_summary_ + unit,
                               &SideInputs::squashed_and_magnitudes, x, net_.side_summary, run);
    }
  }

  template <int Pairs>
  TDNET_INLINE void start_run_of(int32_t* sums, const int32_t* start,
                                 const uint32_t* (SideInputs::*pairs)(int) const, int x,
                                 const PairedTable& table, int run) {
    constexpr int kPitch = sizeof(PositionSums) / sizeof(int32_t);
    if (run < table.runs) {
      multiply_positions<Pairs, SideInputs::kPitch, kPitch>(sums, start, (*side_.*pairs)(x),
                                                            table.run(run));
      return;
    }
    for (int j = 0; j < kRun; j += kWords) {
      const Ints values = load(start + j);
      for (int n = 0; n < kSidePositions; ++n) store(sums + n * kPitch + j, values);
    }
  }

  // Adds what lies around a position to its scales, and starts its hidden state.
  __attribute__((noinline)) void read_neighbours(int y, int x) {
    for (Terms* terms : {&mean_terms_, &scale_terms_, &same_channel_terms_, &summary_terms_}) {
      terms->clear();
    }
    const int here = y * grid_.width + x;
    reach_ = 0;
    if (here > 0) {
      // A missing neighbour borrows the magnitudes of W, or else of N, and has no values.
      const int north = here - grid_.width, stand_in = x > 0 ? here - 1 : north;
      list_neighbour<0>(x > 0, here - 1, stand_in);
      list_neighbour<1>(y > 0, north, stand_in);
      list_neighbour<2>(y > 0 && x > 0, north - 1, stand_in);
      list_neighbour<3>(y > 0 && x + 1 < grid_.width, north + 1, stand_in);
      list_neighbour<4>(x > 1, here - 2, stand_in);
      list_neighbour<5>(y > 1, north - grid_.width, stand_in);
    }
    for (Terms* terms : {&mean_terms_, &scale_terms_, &summary_terms_}) terms->finish();
    add_same_channels();
    start_state();
  }

  template <int Neighbour>
  TDNET_INLINE void list_neighbour(bool inside, int position, int stand_in) {
    const int from = inside ? position : stand_in;
    const int first = entries_.starts[from], count = entries_.starts[from + 1] - first;
    const int16_t *channels = &entries_.signed_channels[first], *magnitudes = &magnitudes_[first];
    const int row = Neighbour * net_.width;
    if (Neighbour < kNear && inside) {
      reach_ = std::max(reach_, count ? channels[count - 1] / 2 + 1 : 0);
      mean_terms_.append<1, true>(row, channels, &entries_.symbols[first],
                                  band_ends_[from] - first);
      summary_terms_.append<0>(2 * row, channels, magnitudes, count);
    } else {
      const int rows_by_sign = 2 * kNear * net_.width;
      summary_terms_.append<1>(rows_by_sign + row, channels, magnitudes, count);
    }
    if (Neighbour >= kNear) return;
    if (net_.same_channel_scale.empty()) {
      scale_terms_.append<1>(row, channels, magnitudes, count);
    } else {
      same_channel_terms_.append<1>(Neighbour * kMaxWidth, channels, magnitudes, count);
    }
  }

  TDNET_INLINE void add_same_channels() {
    const int16_t* weights = net_.same_channel_scale.data();
    uint32_t* scales = reinterpret_cast<uint32_t*>(sums_->scales);
    for (ptrdiff_t term = 0, count = same_channel_terms_.size(); term < count; ++term) {
      const size_t row = same_channel_terms_.row(term);
      scales[row % kMaxWidth] += weights[row] * same_channel_terms_.value(term);
    }
  }

  TDNET_INLINE void start_state() {
    const int units = net_.summary_units;
    for (int first = 0; first < units; first += kRun) {
      const int16_t* run = net_.summary.run(first / kRun);
      if (first + kRun <= units) {
        summary_terms_.add<kRun>(sums_->summary + first, run);
      } else {
        summary_terms_.add<kPackedUnits>(sums_->summary + first, run);
      }
    }
    for (int first = 0; first < net_.state_units; first += kPackedUnits) {
      rectified_layer<2>(state_ + first, sums_->summary, net_.summary_bias.data(), units,
                         net_.state.run(first / kLanes));
    }
  }

  // Most positions end early, so the linear sums are finished only as their run is reached.
  __attribute__((noinline)) void start_run(int run) {
    run_means_ = sums_->means + run * kRun;
    run_own_ = net_.own.data() + run * net_.width * 2 * kRun;
    if (run < net_.mean.runs) mean_terms_.add<kRun>(run_means_, net_.mean.run(run));
    if (run < net_.scale.runs)
      scale_terms_.add<kRun>(sums_->scales + run * kRun, net_.scale.run(run));
    for (int entry = first_own_; entry < end_; ++entry) {
      add_own(entries_.channel(entry), clipped(entries_.symbols[entry]), magnitudes_[entry]);
    }
  }

  static int clipped(int symbol) { return std::clamp(symbol, -kMaxFeature, kMaxFeature); }

  TDNET_INLINE void add_own(size_t channel, int value, int magnitude) {
    const int16_t* row = run_own_ + channel * 2 * kRun;
    int32_t* means = run_means_;
    add_row<kRun>(means, row, value);
    add_row<kRun>(means + kMaxWidth, row + kRun, magnitude);
  }

  // A stage reads the state only at its start, so the state can take a symbol in at once.
  __attribute__((noinline)) void take_in(int channel, int symbol) {
    int value = symbol;
    if (__builtin_expect(std::abs(symbol) > kMaxFeature, false)) {
      if (std::abs(symbol) > INT16_MAX) refuse_stream("a symbol in a tile is out of range");
      value = clipped(symbol);
    }
    const int magnitude = shared_.squash[std::abs(value)];
    add_own(channel, value, magnitude);
    const size_t row = signed_channel(channel, symbol), units = net_.state_units;
    const int16_t* weights = &net_.own_state[row * units];
    size_t first = 0;
    do {
      add_row<kPackedUnits>(state_ + first, weights + first, magnitude);
    } while ((first += kPackedUnits) < units);
    const int entry = end_++;
    entries_.signed_channels[entry] = static_cast<int16_t>(row);
    entries_.symbols[entry] = static_cast<int16_t>(symbol);
    magnitudes_[entry] = static_cast<int16_t>(magnitude);
    band_end_ = channel < net_.mean_band ? entry + 1 : band_end_;
    predict_stage(channel / kStage * kStage);
  }

  TDNET_INLINE void predict_stage(size_t first) {
    predict(predicted_, sums_->means + first, sums_->scales + first, correction_);
  }

  TDNET_INLINE void start_stage(size_t first) {
    const size_t stage = first / kStage, units = net_.state_units;
    rectified_layer<1>(correction_, state_, &net_.stage_bias[stage * units], units,
                       net_.output.run(stage));
    predict_stage(first);
    // The next stage cannot begin without these, and by now they have left the first-level cache.
    const int32_t* next_bias = &net_.stage_bias[(stage + 1) * units];
    __builtin_prefetch(next_bias);
    __builtin_prefetch(next_bias + kLanes);
  }

  template <class Coder>
  TDNET_INLINE void code_position(Coder& coder, int here, int count) {
    int16_t* const symbols = Coder::kReads ? nullptr : grid_.symbols + here * grid_.stride;
    const uint8_t* const scale_bins = shared_.scale_bins.data();
    const Predictions& all = predicted_;
    bool may_end = true;
    for (int first = 0; first < count; first += kStage) {
      if (first % kRun == 0) start_run(first / kRun);
      const int stage = first / kStage, next = first + kStage, known = end_;
      start_stage(first);
      uint64_t wanted = kept_[stage] & ((1u << std::min(kStage, count - first)) - 1);
      for (; wanted; wanted &= wanted - 1) {
        const size_t k = __builtin_ctzll(wanted), c = first + k;
        const Prediction predicted{all.centre[k], all.towards[k],
                                   all.first_context[k] + scale_bins[all.scale_entry[k]]};
        if constexpr (std::is_same_v<Coder, DryRun>) do_tasks(here, c, predicted);
        const int symbol = symbols_.code(coder, Coder::kReads ? 0 : symbols[c], predicted);
        if (__builtin_expect(symbol != 0, false)) take_in(static_cast<int>(c), symbol);
      }

      if (end_ > known) {
        may_end = true;
      } else if (may_end && reach_ <= next && next < count) {
        size_t bin = 0;
        for (const uint32_t entry : all.scale_entry) bin = std::max<size_t>(bin, scale_bins[entry]);
        if (bin >= end_states_.size()) continue;
        const bool more = !Coder::kReads && any_left(symbols, next, count);
        if (std::is_same_v<Coder, DryRun> && grid_.tasks.position_bits) {
          Meter meter;
          meter.bit<kEndRate>(end_states_[bin], more);
          grid_.tasks.position_bits[here] += meter.bits;
        }
        if (!coder.template bit<kEndRate>(end_states_[bin], more)) return;
        may_end = false;
      }
    }
  }

  TDNET_INLINE void do_tasks(int here, size_t channel, const Prediction& predicted) {
    const auto& [offsets, price, position_bits] = grid_.tasks;
    const size_t at = here * grid_.stride + channel;
    int16_t& symbol = grid_.symbols[at];
    if (offsets)
      symbol = static_cast<int16_t>(symbols_.choose(symbol, offsets[at], price, predicted));
    if (position_bits) position_bits[here] += symbols_.bits(symbol, predicted);
  }

  bool any_left(const int16_t* symbols, int first, int count) const {
    const uint8_t* dropped = gaps_.channels.data();
    int16_t any = 0;
    for (int c = first; c < count; ++c) any |= symbols[c] & (dropped[c] ? 0 : -1);
    return any != 0;
  }

  const Tables& shared_;
  const ContextTables& net_;
  const Grid grid_;
  const Gaps& gaps_;
  uint8_t kept_[kMaxWidth / kStage] = {};  // for each stage, a bit for each channel that is coded
  SymbolModel symbols_;
  std::optional<SideInputs> side_;
  std::vector<State> end_states_;
  alignas(64) int32_t step_summary_[kMaxUnits] = {};

  // The non-zero symbols so far, with room to spare.
  SparseGrid entries_;
  std::vector<int16_t> magnitudes_;
  std::vector<int> band_ends_;  // where each position's entries pass the tables' mean_band
  int end_ = 0;

  // The position being coded.
  int first_own_ = 0, band_end_ = 0;
  int reach_ = 0;  // one past the last non-zero channel of the near neighbours
  PositionSums* sums_ = nullptr;
  int32_t* run_means_ = nullptr;      // the run being coded, in sums_
  const int16_t* run_own_ = nullptr;  // and in the table
  Predictions predicted_;
  alignas(64) int32_t correction_[2 * kStage], state_[kMaxUnits];
  PositionSums batch_[kSidePositions];
  Terms mean_terms_, scale_terms_, same_channel_terms_, summary_terms_;
};

}  // namespace tdnet::TDNET_SET
