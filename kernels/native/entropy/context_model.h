// Predicts each symbol of a grid from those before it, in integers only, and codes it.
//
// Most symbols are zero, so a position is kept as the list of its non-zero ones, and each layer
// adds one weight row per entry. Values are whole numbers, squashed values and hidden units are
// in 2^-6, weights in 2^-12.
#pragma once

#include <array>
#include <type_traits>

#include "symbol_model.h"
#include "tables.h"

namespace tdnet {

// Which symbols of a grid are in the stream; the others are zero.
struct Gaps {
  std::vector<bool> rows, columns, channels;  // true: dropped by the Tucker layer
  int base = 0;                               // channels below this are never dropped
};

using Rehearsal = Meter<true>;

struct Grid {
  int height, width, stride;
  int16_t* symbols;     // [height][width][stride]; a reader's start as zeros
  const int32_t* side;  // [height][width][side inputs]
  // With these, laid out as the symbols, a Rehearsal chooses how each is rounded.
  const int8_t* offsets = nullptr;
  float price = 0;
};

class ContextModel {
 public:
  ContextModel(const Tables& shared, const ContextTables& net, IntegerOps ops, int rate)
      : shared_(shared),
        net_(net),
        ops_(ops),
        rate_(static_cast<int16_t>(std::clamp(rate, shared.rate_low, shared.rate_high))),
        symbols_(net.start_states.data(), shared.shifts.data()),
        mean_terms_(net.side + (kNear + 1) * net.width + 1),
        scale_terms_(mean_terms_.size()),
        summary_terms_(net.side + kNeighbours * net.width + 2),
        means_(net.width),
        scales_(net.width) {
    end_states_.fill(kEndStart);
  }

  const State* states() const { return symbols_.states(); }

  template <class Coder>
  void code(Coder& coder, const Grid& grid, const Gaps& gaps) {
    entries_.clear();
    starts_.assign(1, 0);
    int used = std::min(code_used_stages(coder, grid) * kStage, net_.channels);
    while (used > 0 && gaps.channels[used - 1]) --used;
    const std::vector<uint8_t> dropped(gaps.channels.begin(), gaps.channels.end());
    for (int y = 0; y < grid.height; ++y) {
      for (int x = 0; x < grid.width; ++x) {
        const int count = gaps.rows[y] || gaps.columns[x] ? std::min(gaps.base, used) : used;
        if (count) {
          read_neighbours(grid, y, x);
          code_position(coder, grid, (y * grid.width + x) * grid.stride, count, dropped.data());
        }
        starts_.push_back(static_cast<int>(entries_.size()));
      }
    }
  }

 private:
  static constexpr int kQuietBin = 10;  // after a stage of such scales, a position may end early
  static constexpr State kEndStart = 0xFF000000u;
  static constexpr int kEndRate = 7;
  static constexpr int kColumnRun = 2 * kLanes;

  struct Entry {
    int16_t channel, value, magnitude;
    int16_t signed_row;  // in a matrix with a row for each channel and sign
  };

  // The weakest channels are often zero throughout, and then need not be visited.
  template <class Coder>
  int code_used_stages(Coder& coder, const Grid& grid) const {
    int used = 0;
    for (int i = 0; !Coder::kReads && i < grid.height * grid.width; ++i) {
      const int16_t* symbols = grid.symbols + i * grid.stride;
      int any = 0;
      for (int c = used; c < net_.channels; ++c) any |= symbols[c];
      for (int c = used; any && c < net_.channels; ++c) used = symbols[c] ? c + 1 : used;
    }
    return static_cast<int>(code_bits(coder, (used + kStage - 1) / kStage, kStageCountBits));
  }

  Entry make_entry(int channel, int value) const {
    value = std::clamp(value, -kMaxFeature, kMaxFeature);
    return {static_cast<int16_t>(channel), static_cast<int16_t>(value),
            shared_.squash[std::abs(value)], static_cast<int16_t>(2 * channel + (value < 0))};
  }

  void add(int32_t* sums, int columns, const int16_t* matrix, int width, Term* first,
           Term* last) const {
    *last = {0, 0};
    ops_.add_terms(sums, columns, matrix, width, first, static_cast<int>(last - first));
  }

  // Starts the linear terms and the hidden state of a position from what lies around it.
  void read_neighbours(const Grid& grid, int y, int x) {
    static constexpr int kOffsets[kNeighbours][2] = {{0, -1}, {-1, 0}, {-1, -1},
                                                     {-1, 1}, {0, -2}, {-2, 0}};
    const int here = y * grid.width + x, width = net_.width, side = net_.side;
    const int unsigned_rows = 2 * (side + kNear * width);  // of the summary; see by_sign()
    Term *mean = mean_terms_.data(), *scale = scale_terms_.data(), *summary = summary_terms_.data();
    reach_ = 0;
    for (int i = 0; i < side; ++i) {
      if (!grid.side[here * side + i]) continue;
      const Entry entry = make_entry(i, grid.side[here * side + i]);
      *mean++ = {i, entry.value};
      *scale++ = {i, entry.magnitude};
      *summary++ = {entry.signed_row, entry.magnitude};
    }
    for (int n = 0; here > 0 && n < kNeighbours; ++n) {
      const int row = y + kOffsets[n][0], column = x + kOffsets[n][1];
      const bool inside = row >= 0 && column >= 0 && column < grid.width;
      // A missing neighbour borrows the magnitudes of W, or else of N, and has no values.
      const int from = inside ? row * grid.width + column : x > 0 ? here - 1 : here - grid.width;
      const int first_row = side + n * width;
      const Entry *first = entries_.data() + starts_[from], *last = entries_.data() + starts_[from + 1];
      if (inside && n < kNear) {
        if (first != last) reach_ = std::max(reach_, last[-1].channel + 1);
        for (const Entry* e = first; e != last; ++e) {
          *mean++ = {first_row + e->channel, e->value};
          *scale++ = {first_row + e->channel, e->magnitude};
          *summary++ = {2 * first_row + e->signed_row, e->magnitude};
        }
        continue;
      }
      for (const Entry* e = first; e != last; ++e) {
        if (n < kNear) *scale++ = {first_row + e->channel, e->magnitude};
        *summary++ = {unsigned_rows + first_row + e->channel, e->magnitude};
      }
    }
    *summary++ = {unsigned_rows + side + kNeighbours * width, rate_};

    mean_end_ = mean;
    scale_end_ = scale;
    columns_ = 0;
    alignas(32) std::array<int32_t, kMaxUnits> sums;
    std::fill_n(sums.begin(), net_.summary_units, 0);
    add(sums.data(), net_.summary_units, net_.summary.data(), net_.summary_units,
        summary_terms_.data(), summary);
    ops_.relu_layer(state_.data(), sums.data(), net_.summary_bias.data(), net_.summary_units,
                    net_.state.data(), net_.state_units);
  }

  template <class Coder>
  void code_position(Coder& coder, const Grid& grid, int start, int count, const uint8_t* dropped) {
    int16_t* const symbols = grid.symbols + start;
    const int units = net_.state_units;
    bool may_end = true;
    for (int first = 0; first < count; first += kStage) {
      if (first == columns_) add_columns();
      const int stage = first / kStage;
      int32_t correction[2 * kStage];
      ops_.relu_layer(correction, state_.data(), &net_.stage_bias[stage * units], units,
                      &net_.output[stage * units * 2 * kStage], 2 * kStage);
      const size_t known = entries_.size();
      Predictions predicted;
      auto predict = [&] {
        ops_.predict(predicted, &means_[first], &scales_[first], correction,
                     shared_.scale_bins.data());
      };
      predict();
      for (int k = 0, last = std::min(kStage, count - first); k < last; ++k) {
        const int c = first + k;
        if (dropped[c]) continue;
        if constexpr (std::is_same_v<Coder, Rehearsal>) {
          if (grid.offsets) {
            symbols[c] = static_cast<int16_t>(
                symbols_.choose(symbols[c], grid.offsets[start + c], grid.price, predicted, k));
          }
        }
        const int value = symbols_.code(coder, symbols[c], predicted, k);
        if (!value) continue;
        if (std::abs(value) > INT16_MAX) throw DamagedStream("a symbol in a tile is out of range");
        if constexpr (Coder::kReads) symbols[c] = static_cast<int16_t>(value);
        entries_.push_back(make_entry(c, value));
        update_linear_sums(entries_.back());
        predict();
      }
      const int next = first + kStage;
      if (entries_.size() > known) {
        update_state(known);
        may_end = true;
      } else if (may_end && reach_ <= next && next < count) {
        const int bin = *std::max_element(predicted.context, predicted.context + kStage) / kFractionBins;
        if (bin > kQuietBin) continue;
        const bool more = !Coder::kReads && any_left(symbols, next, count, dropped);
        if (!coder.template bit<kEndRate>(end_states_[bin], more)) return;
        may_end = false;
      }
    }
  }

  static bool any_left(const int16_t* symbols, int first, int count, const uint8_t* dropped) {
    int any = 0;
    for (int c = first; c < count; ++c) any |= dropped[c] ? 0 : symbols[c];
    return any;
  }

  // Most positions end early, so the linear sums are made only as they are reached.
  void add_columns() {
    const int from = columns_, width = net_.width;
    columns_ = std::min(width, (std::max(from, reach_) / kColumnRun + 1) * kColumnRun);
    const int count = columns_ - from;
    std::fill_n(&means_[from], count, 0);
    std::copy_n(&net_.scale_bias[from], count, &scales_[from]);
    add(&means_[from], count, &net_.mean[from], width, mean_terms_.data(), mean_end_);
    add(&scales_[from], count, &net_.scale[from], width, scale_terms_.data(), scale_end_);
  }

  void update_linear_sums(const Entry& entry) {
    const int row = net_.side + kNear * net_.width + entry.channel;
    *mean_end_++ = {row, entry.value};
    *scale_end_++ = {row, entry.magnitude};
    const int past = entry.channel / kLanes * kLanes, count = columns_ - past;
    add(&means_[past], count, &net_.mean[past], net_.width, mean_end_ - 1, mean_end_);
    add(&scales_[past], count, &net_.scale[past], net_.width, scale_end_ - 1, scale_end_);
  }

  void update_state(size_t known) {
    Term terms[kStage + 1], *last = terms;
    for (size_t i = known; i < entries_.size(); ++i) {
      *last++ = {entries_[i].signed_row, entries_[i].magnitude};
    }
    add(state_.data(), net_.state_units, net_.own.data(), net_.state_units, terms, last);
  }

  const Tables& shared_;
  const ContextTables& net_;
  const IntegerOps ops_;
  const int16_t rate_;
  SymbolModel symbols_;
  std::vector<Entry> entries_;  // the non-zero symbols so far, position after position
  std::vector<int> starts_;     // where each position's entries begin
  std::vector<Term> mean_terms_, scale_terms_, summary_terms_;
  Term *mean_end_ = nullptr, *scale_end_ = nullptr;
  Sums means_, scales_;  // in 2^-12 and 2^-18
  int columns_ = 0;      // of those, how many this position has so far
  int reach_ = 0;        // one past the last non-zero channel of the near neighbours
  std::array<State, kQuietBin + 1> end_states_;
  alignas(32) std::array<int32_t, kMaxUnits> state_;
};

}  // namespace tdnet
