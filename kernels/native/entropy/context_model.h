// Predicts each symbol of a grid from those before it, in integers only, and codes it.
//
// Most symbols are zero, so a position is kept as the list of its non-zero ones, and each layer
// adds one weight row per entry. Values are whole numbers, squashed values and hidden units are
// in 2^-6, weights in 2^-12.
#pragma once

#include "integer_ops.h"

namespace tdnet::TDNET_SET {

class ContextModel {
 public:
  ContextModel(const Tables& shared, const ContextTables& net, const Grid& grid, const Gaps& gaps)
      : shared_(shared),
        net_(net),
        grid_(grid),
        gaps_(gaps),
        symbols_(shared, net),
        band_ends_(grid.height * grid.width),
        mean_terms_(net.side + kNear * net.width),
        scale_terms_(net.side + kNear * net.width),
        same_channel_terms_(kNear * net.width),
        summary_terms_(net.side + kNeighbours * net.width) {
    std::fill_n(end_states_, kQuietBin + 1, kEndStart);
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
      for (int x = 0; x < grid_.width; ++x, ++here) {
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
  static constexpr int kQuietBin = 10;  // after a stage of such scales, a position may end early
  static constexpr State kEndStart = 0xFF000000u;
  static constexpr int kEndRate = 7;
  alignas(64) static constexpr int32_t kZeros[kRun] = {};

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

  // Starts the linear sums and the hidden state of a position from what lies around it.
  __attribute__((noinline)) void read_neighbours(int y, int x) {
    for (Terms* terms : {&mean_terms_, &scale_terms_, &same_channel_terms_, &summary_terms_}) {
      terms->clear();
    }
    const int here = y * grid_.width + x;
    if (net_.side) list_side_inputs(here);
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
    start_scales();
    start_state();
  }

  TDNET_INLINE void list_side_inputs(int here) {
    const int16_t *side = grid_.side + here, *squash = shared_.squash.data();
    const int pitch = grid_.height * grid_.width;
    int count = 0;
    for (int i = 0; i < kSideInputs; ++i, side += pitch) {
      const int value = *side;
      side_channels_[count] = signed_channel(i, value);
      side_values_[count] = static_cast<int16_t>(value);
      side_magnitudes_[count] = squash[std::abs(value)];
      count += value ? 1 : 0;
    }
    mean_terms_.append<1>(0, side_channels_, side_values_, count);
    scale_terms_.append<1>(0, side_channels_, side_magnitudes_, count);
    summary_terms_.append<0>(0, side_channels_, side_magnitudes_, count);
  }

  template <int Neighbour>
  TDNET_INLINE void list_neighbour(bool inside, int position, int stand_in) {
    const int from = inside ? position : stand_in;
    const int first = entries_.starts[from], count = entries_.starts[from + 1] - first;
    const int16_t *channels = &entries_.signed_channels[first], *magnitudes = &magnitudes_[first];
    const int row = net_.side + Neighbour * net_.width;
    if (Neighbour < kNear && inside) {
      reach_ = std::max(reach_, count ? channels[count - 1] / 2 + 1 : 0);
      mean_terms_.append<1, true>(row, channels, &entries_.symbols[first], band_ends_[from] - first);
      summary_terms_.append<0>(2 * row, channels, magnitudes, count);
    } else {
      const int rows_by_sign = 2 * (net_.side + kNear * net_.width);
      summary_terms_.append<1>(rows_by_sign + row, channels, magnitudes, count);
    }
    if (Neighbour >= kNear) return;
    if (net_.same_channel_scale.empty()) {
      scale_terms_.append<1>(row, channels, magnitudes, count);
    } else {
      same_channel_terms_.append<1>(Neighbour * kMaxWidth, channels, magnitudes, count);
    }
  }

  TDNET_INLINE void start_scales() {
    const int32_t* bias = net_.scale_bias.data();
    for (int c = 0, width = net_.width; c < width; c += kRun) {
      for (int j = c; j < c + kRun; j += kWords) store(scales_ + j, load(bias + j));
    }
    const int16_t* weights = net_.same_channel_scale.data();
    for (int term = 0, count = same_channel_terms_.size(); term < count; ++term) {
      const unsigned row = same_channel_terms_.row(term);
      int32_t& sum = scales_[row % kMaxWidth];
      sum = static_cast<int32_t>(static_cast<uint32_t>(sum) + weights[row] * same_channel_terms_.value(term));
    }
  }

  TDNET_INLINE void start_state() {
    const int units = net_.summary_units;
    alignas(64) int32_t sums[kMaxUnits];
    for (int first = 0; first < units; first += kRun) {
      const int16_t* run = net_.summary.run(first / kRun);
      if (first + kRun <= units) {
        summary_terms_.add<kRun>(sums + first, step_summary_ + first, run);
      } else {
        summary_terms_.add<kPairedUnits>(sums + first, step_summary_ + first, run);
      }
    }
    alignas(64) uint32_t pairs[kMaxUnits / 2];
    rectify(pairs, sums, net_.summary_bias.data(), units);
    for (int first = 0; first < net_.state_units; first += kLanes) {
      multiply_pairs(state_ + first, pairs, units, &net_.state[first * units]);
    }
  }

  // Most positions end early, so the linear sums are made only as their run is reached.
  __attribute__((noinline)) void start_run(int run) {
    int32_t *means = means_ + run * kRun, *scales = scales_ + run * kRun;
    if (run < net_.mean.runs) {
      mean_terms_.add<kRun>(means, kZeros, net_.mean.run(run));
    } else {
      for (int j = 0; j < kRun; j += kWords) store(means + j, Ints{});
    }
    if (run < net_.scale.runs) scale_terms_.add<kRun>(scales, scales, net_.scale.run(run));
    for (int entry = first_own_; entry < end_; ++entry) {
      add_own(run, entries_.channel(entry), clipped(entries_.symbols[entry]), magnitudes_[entry]);
    }
  }

  static int clipped(int symbol) { return std::clamp(symbol, -kMaxFeature, kMaxFeature); }

  TDNET_INLINE void add_own(int run, int channel, int value, int magnitude) {
    add_row<kRun>(means_ + run * kRun, net_.own_mean.run(run) + channel * kRun, value);
    add_row<kRun>(scales_ + run * kRun, net_.own_scale.run(run) + channel * kRun, magnitude);
  }

  // A stage reads the state only at its start, so the state can take a symbol in at once.
  TDNET_INLINE void take_in(int channel, int symbol) {
    if (std::abs(symbol) > INT16_MAX) refuse_stream("a symbol in a tile is out of range");
    const int value = clipped(symbol), magnitude = shared_.squash[std::abs(value)];
    const int row = signed_channel(channel, symbol), units = net_.state_units;
    add_own(channel / kRun, channel, value, magnitude);
    for (int first = 0; first < units; first += kPairedUnits) {
      add_row<kPairedUnits>(state_ + first, &net_.own_state[row * units + first], magnitude);
    }
    entries_.signed_channels[end_] = static_cast<int16_t>(row);
    entries_.symbols[end_] = static_cast<int16_t>(symbol);
    magnitudes_[end_++] = static_cast<int16_t>(magnitude);
    band_end_ = channel < net_.mean_band ? end_ : band_end_;
  }

  template <class Coder>
  TDNET_INLINE void code_position(Coder& coder, int here, int count) {
    int16_t* const symbols = Coder::kReads ? nullptr : grid_.symbols + here * grid_.stride;
    const uint16_t* const first_contexts = shared_.first_contexts.data();
    const int units = net_.state_units;
    bool may_end = true;
    for (int first = 0; first < count; first += kStage) {
      if (first % kRun == 0) start_run(first / kRun);
      const int stage = first / kStage, next = first + kStage, known = end_;
      alignas(64) uint32_t pairs[kMaxUnits / 2];
      alignas(64) int32_t correction[2 * kStage];
      rectify(pairs, state_, &net_.stage_bias[stage * units], units);
      multiply_pairs(correction, pairs, units, &net_.output[stage * units * 2 * kStage]);
      Predictions all;
      predict(all, means_ + first, scales_ + first, correction);

      unsigned wanted = kept_[stage] & ((1u << std::min(kStage, count - first)) - 1);
      for (; wanted; wanted &= wanted - 1) {
        const int k = __builtin_ctz(wanted), c = first + k;
        const Prediction predicted{all.centre[k], all.below[k] | 1,
                                   first_contexts[all.scale_entry[k]] + all.fraction[k]};
        if constexpr (std::is_same_v<Coder, DryRun>) {
          if (grid_.offsets) {
            const int offset = grid_.offsets[here * grid_.stride + c];
            symbols[c] = static_cast<int16_t>(symbols_.choose(symbols[c], offset, grid_.price, predicted));
          }
        }
        const int symbol = symbols_.code(coder, Coder::kReads ? 0 : symbols[c], predicted);
        if (!symbol) continue;
        take_in(c, symbol);
        predict(all, means_ + first, scales_ + first, correction);
      }

      if (end_ > known) {
        may_end = true;
      } else if (may_end && reach_ <= next && next < count) {
        int top = 0;
        for (const int entry : all.scale_entry) top = std::max<int>(top, first_contexts[entry]);
        const int bin = top / kFractionBins;
        if (bin > kQuietBin) continue;
        const bool more = !Coder::kReads && any_left(symbols, next, count);
        if (!coder.template bit<kEndRate>(end_states_[bin], more)) return;
        may_end = false;
      }
    }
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
  State end_states_[kQuietBin + 1];
  alignas(64) int32_t step_summary_[kMaxUnits] = {};

  // The non-zero symbols so far, with room to spare.
  SparseGrid entries_;
  std::vector<int16_t> magnitudes_;
  std::vector<int> band_ends_;  // where each position's entries pass the tables' mean_band
  int end_ = 0;

  // The position being coded.
  int first_own_ = 0, band_end_ = 0;
  int reach_ = 0;  // one past the last non-zero channel of the near neighbours
  static constexpr int kSideRoom = kSideInputs + Terms::kBatch;
  int16_t side_channels_[kSideRoom] = {}, side_values_[kSideRoom] = {}, side_magnitudes_[kSideRoom] = {};
  Terms mean_terms_, scale_terms_, same_channel_terms_, summary_terms_;
  alignas(64) int32_t means_[kMaxWidth], scales_[kMaxWidth];  // in 2^-12 and 2^-18
  alignas(64) int32_t state_[kMaxUnits];
};

}  // namespace tdnet::TDNET_SET
