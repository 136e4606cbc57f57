// Predicts each symbol of a grid from those before it, and codes it: the twin of context_model.h.
//
// The CPU adds a position's symbols to the sums of those ahead. For thousands of tiles such sums
// would not fit in any cache, so here a position gathers its neighbours' lists of symbols instead.
// All sums wrap, and so their order is free.

namespace tdnet {

struct Grid {
  int height, width, rows, log_step;
  int base;  // channels below this are coded in a gap too
  // [height][width][stride]. A reader fills it in if there is one.
  short* dense;
  int stride;
  // The symbols that are not zero go from `first_entry` up to `end_entry`, by this mask.
  unsigned* entries;
  int first_entry, end_entry, entry_mask;
  int* starts;  // as in parsed.cu, if they are wanted
  SideInputs side;
};

struct Term {
  int row, value, magnitude;
};

// Column 0 is a mean, and takes a term's value. The others take its magnitude.
template <int Columns, class TermOf>
TDNET_INLINE void add_terms(unsigned (&sums)[Columns], const Vector<short, Columns> (*table)[kWarp],
                            int count, TermOf term_of) {
  const auto* const all = reinterpret_cast<const Vector<short, Columns>*>(table);
  for (int first = 0; first < count; first += kWarp) {
    const Term term = first + lane() < count ? term_of(first + lane()) : Term{};
    flat(shared.rows, lane()) = term.row * kWarp;
    flat(shared.values, lane()) = term.value;
    flat(shared.magnitudes, lane()) = term.magnitude;
    __syncwarp();
#pragma unroll 1
    for (int part = 0; part * TERMS_AT_ONCE < min(count - first, kWarp); ++part) {
      const auto rows = shared.rows[part];
      Vector<short, Columns> weights[TERMS_AT_ONCE];  // all are asked for before any is used
#pragma unroll
      for (int i = 0; i < TERMS_AT_ONCE; ++i)
        weights[i] = all[static_cast<unsigned>(rows.at[i] + lane())];
      const auto values = shared.values[part], magnitudes = shared.magnitudes[part];
#pragma unroll
      for (int i = 0; i < TERMS_AT_ONCE; ++i) {
#pragma unroll
        for (int column = 0; column < Columns; ++column) {
          sums[column] += weights[i].at[column] * (column ? magnitudes : values).at[i];
        }
      }
    }
    __syncwarp();
  }
}

TDNET_INLINE unsigned dot(const Vector<int, kOctet> units,
                          const Vector<LAYER_WEIGHT, kOctet> weights) {
  unsigned sum = 0;
#pragma unroll
  for (int i = 0; i < kOctet; ++i) sum += units.at[i] * weights.at[i];
  return sum;
}

TDNET_INLINE int rectified(unsigned sum) {
  return clamped(static_cast<int>(sum) >> kWeightFraction, 0, 32767);
}

// The entries of a position's six neighbours, as one list after its side inputs.
struct Neighbours {
  TDNET_INLINE Neighbours(int y, int x, int width, int side_inputs) {
    constexpr int kUp[kNeighbours] = {0, 1, 1, 1, 0, 2}, kLeft[kNeighbours] = {1, 0, 1, -1, 2, 0};
    int end = side_inputs;
#pragma unroll
    for (int n = 0; n < kNeighbours; ++n) {
      int row = y - kUp[n], column = x - kLeft[n];
      if (row < 0 || column < 0 || column >= width) {
        borrowing |= 1 << n;
        row = x ? y : y - 1;
        column = max(x - 1, 0);
      } else if (n < kNear) {
        reach = max(reach, static_cast<int>(shared.reaches[row & 1][column]));
      }
      const int* start = &shared.starts[row & kRowsKept - 1][column];
      to_entry[n] = start[0] - end;
      ends[n] = end += row < 0 ? 0 : start[1] - start[0];
    }
  }

  int ends[kNeighbours], to_entry[kNeighbours];
  int borrowing = 0;  // a bit for each that is outside
  int reach = 0;      // one past the last channel of the near ones
};

template <class Coder, class Net>
class GridCoder {
 public:
  TDNET_INLINE GridCoder(Coder& coder, const Tables& tables, const Net& net, const Grid& grid,
                         Vector<State, 4>* far_states)
      : coder_(coder),
        tables_(tables),
        net_(net),
        grid_(grid),
        model_{far_states, tables.shifts},
        next_(grid.first_entry) {}

  TDNET_INLINE void code() {
    int used = Coder::kReads ? 0 : channels_in_use();
    if (lane() == 0)
      used = code_used_channels(coder_, used, Net::kChannels, shared.dropped_channels);
    used = __shfl_sync(kAllLanes, used, 0);
    __syncwarp();
    const int rows = used ? grid_.rows : 0;
    if (rows) model_.start(tables_, net_.start_states);
    int y = 0;
    for (; y < rows && !has_failed(); ++y) code_row(y, used);
    if (grid_.starts) {
      fill(grid_.starts + y * grid_.width, (grid_.height - y) * grid_.width + 1, next_);
    }
    __syncwarp();
  }

 private:
  // A prediction is one word: the centre, above two flags, above the context.
  static constexpr int kBelow = kContexts, kSkipped = 2 * kContexts, kCentreUnit = 4 * kContexts;
  // What lane 0 tells the others: an entry with a channel of the stage, or else one of these.
  enum Outcome { kStageDone, kGoesOn, kEnded };

  TDNET_INLINE int channels_in_use() const {
    int used = 0;
    for (int position = 0; position < grid_.height * grid_.width; ++position) {
#pragma unroll
      for (int run = 0; run < Net::kRuns; ++run) {
        const int c = run * kWarp + lane();
        if (c < Net::kChannels && grid_.dense[position * grid_.stride + c]) used = max(used, c + 1);
      }
    }
    return warp_max(used);
  }

  TDNET_INLINE void code_row(int y, int used) {
    if constexpr (Net::kSide > 0) grid_.side.start_row(tables_, y);
    int* const starts = shared.starts[y & kRowsKept - 1];
    if (lane() == 0) starts[0] = next_;
    for (int x = 0; x < grid_.width; ++x) {
      const bool in_gap = shared.dropped_rows[y] || shared.dropped_columns[x];
      count_ = in_gap ? min(grid_.base, used) : used;
      first_ = next_;
      reach_ = 0;
      if (count_) code_position(y, x);
      if (lane() == 0) {
        starts[x + 1] = next_;
        shared.reaches[y & 1][x] = static_cast<uint8_t>(reach_);
      }
    }
    __syncwarp();
    for (int x = lane(); grid_.starts && x < grid_.width; x += kWarp) {
      grid_.starts[y * grid_.width + x] = starts[x];
    }
  }

  TDNET_INLINE void code_position(int y, int x) {
    const int here = (y * grid_.width + x) * grid_.stride;
    for (int run = Net::kDenseRuns; run < Net::kRuns; ++run) {
      shared.same_channel_scales[run * kWarp + lane()] = 0;
    }
    __syncwarp();
    const Neighbours around(y, x, grid_.width, Net::kSide);
    const int given_reach = Coder::kReads ? 0 : reach_of_given(here);
    start_position(y, x, around);
    bool may_end = true;
    for (int first = 0; first < count_; first += kStage) {
      if (first % kWarp == 0) start_run(y, x, around, first / kWarp, here);
      start_stage(first / kStage);
      const int end = first + kStage;
      bool ask = may_end && around.reach <= end && end < count_;
      int outcome = kStageDone;
      for (int channel = first; channel < end; ++channel, ask = false, may_end = true) {
        shared.predictions[lane()] = predict();
        __syncwarp();
        if (lane() == 0) shared.outcome = code_stage(channel & kWarp - 1, ask, given_reach > end);
        __syncwarp();
        outcome = shared.outcome;
        if (!entry_symbol(outcome)) break;
        channel = first + entry_channel(outcome);
        take_in(channel, entry_symbol(outcome), here);
      }
      if (outcome == kEnded) break;
      if (outcome == kGoesOn) may_end = false;
    }
  }

  TDNET_INLINE bool is_coded(int channel) const {
    return channel < count_ && !shared.dropped_channels[channel];
  }

  TDNET_INLINE int reach_of_given(int here) const {
    int reach = 0;
#pragma unroll
    for (int run = 0; run < Net::kRuns; ++run) {
      const int c = run * kWarp + lane();
      if (is_coded(c) && grid_.dense[here + c]) reach = c + 1;
    }
    return warp_max(reach);
  }

  TDNET_INLINE Term term_of(int row, int symbol) const {
    const int value = clamped(symbol, -kMaxFeature, kMaxFeature);
    return {row, value, tables_.squash[size_of(value)]};
  }

  // In the first run its row is of `around`, and in the others of `near`.
  template <bool FirstRun>
  TDNET_INLINE Term neighbours_term(int y, int x, const Neighbours& around, int index) const {
    if (index < Net::kSide) {
      const int slope = grid_.side.at(y, x, index);
      return term_of(FirstRun ? kNeighbours * kSigns * Net::kWidth + 2 * index + (slope < 0)
                              : kNear * Net::kWidth + index,
                     slope);
    }
    int n = 0, to_entry = around.to_entry[0];
#pragma unroll
    for (int later = 1; later < kNeighbours; ++later) {
      if (index >= around.ends[later - 1]) n = later, to_entry = around.to_entry[later];
    }
    const unsigned entry = grid_.entries[(index + to_entry) & grid_.entry_mask];
    const int channel = entry_channel(entry), symbol = entry_symbol(entry);
    const int sign = around.borrowing >> n & 1 ? kBorrowed : symbol < 0 ? kNegative : kPositive;
    Term term = term_of((FirstRun ? n * kSigns + sign : n) * Net::kWidth + channel, symbol);
    if (sign == kBorrowed) term.value = 0;
    if (FirstRun && Net::kDenseRuns < Net::kRuns && n < kNear &&
        channel >= Net::kDenseRuns * kWarp) {
      const unsigned product = net_.same_channel[n][channel] * term.magnitude;
      atomicAdd(&shared.same_channel_scales[channel], product);
    }
    return term;
  }

  // Makes the state, and the neighbours' share of the first run's means and scales.
  TDNET_INLINE void start_position(int y, int x, const Neighbours& around) {
    const int log_step = clamped(grid_.log_step, tables_.lowest_log_step, tables_.highest_log_step);
    unsigned sums[Net::kAround] = {};
#pragma unroll
    for (int run = 0; run < Net::kSummaryRuns; ++run) {
      sums[2 + run] = net_.summary_bias[run][lane()];
      sums[2 + run] += net_.summary_step[run][lane()] * log_step;
    }
    add_terms(sums, net_.around, around.ends[kNeighbours - 1],
              [&](int index) { return neighbours_term<true>(y, x, around, index); });
    linear_[0] = sums[0];
    linear_[1] = sums[1];
#pragma unroll
    for (int run = 0; run < Net::kSummaryRuns; ++run) {
      flat(shared.units, run * kWarp + lane()) = rectified(sums[2 + run]);
    }
    __syncwarp();
#pragma unroll
    for (int run = 0; run < Net::kStateRuns; ++run) state_[run] = 0;
#pragma unroll 4
    for (int octet = 0; octet < Net::kSummaryRuns * kWarp / kOctet; ++octet) {
#pragma unroll
      for (int run = 0; run < Net::kStateRuns; ++run) {
        state_[run] += dot(shared.units[octet], net_.state[octet][run][lane()]);
      }
    }
  }

  // Most positions end early, so a later run gets its sums only once it begins.
  TDNET_INLINE void start_run(int y, int x, const Neighbours& around, int run, int here) {
    const int channel = run * kWarp + lane();
    __syncwarp();
    skipped_ = is_coded(channel) ? 0 : kSkipped;
    if (!Coder::kReads && !skipped_) shared.given[lane()] = grid_.dense[here + channel];
    if (run) {
      linear_[0] = 0;
      linear_[1] = run < Net::kDenseRuns ? 0 : shared.same_channel_scales[channel];
      if (run < Net::kDenseRuns) {
        add_terms(linear_, net_.near[run], around.ends[kNear - 1],
                  [&](int index) { return neighbours_term<false>(y, x, around, index); });
      }
      add_terms(linear_, net_.own[run], next_ - first_, [&](int index) {
        const unsigned entry = grid_.entries[(first_ + index) & grid_.entry_mask];
        return term_of(entry_channel(entry), entry_symbol(entry));
      });
    }
    linear_[1] += net_.scale_bias[channel];
  }

  // Every lane gets the correction for the stage's channel that is its own, modulo 8.
  TDNET_INLINE void start_stage(int stage) {
    Vector<LAYER_WEIGHT, kOctet> weights[Net::kStateRuns][2];
#pragma unroll
    for (int run = 0; run < Net::kStateRuns; ++run) {
      weights[run][0] = net_.output[stage][run][0][lane()];
      weights[run][1] = net_.output[stage][run][1][lane()];
      const unsigned sum = state_[run] + net_.stage_bias[stage][run][lane()];
      flat(shared.units, run * kWarp + lane()) = rectified(sum);
    }
    __syncwarp();
#pragma unroll
    for (int which = 0; which < 2; ++which) {
      unsigned sum = 0;
#pragma unroll
      for (int run = 0; run < Net::kStateRuns; ++run) {
        sum += dot(shared.units[(run * kWarp + lane()) / kOctet], weights[run][which]);
      }
      sum += __shfl_xor_sync(kAllLanes, sum, kOctet);
      correction_[which] = sum + __shfl_xor_sync(kAllLanes, sum, 2 * kOctet);
    }
  }

  TDNET_INLINE int predict() const {
    const int mean = static_cast<int>(linear_[0] + (static_cast<int>(correction_[0]) >> 6));
    const int scale = static_cast<int>(linear_[1] + correction_[1]) >> kWeightFraction;
    const int bin = tables_.scale_bins[clamped(scale + kScaleOrigin, 0, kScaleEntries - 1)];
    const int sixteenths = (mean >> 8) + 8, above = (sixteenths & 15) - 8, below = above >> 31;
    return (sixteenths >> 4) * kCentreUnit + skipped_ + (below & kBelow) +
           context_of(bin, above ^ below);
  }

  // Lane 0 codes from this place in the run to the stage's next symbol that is not zero, since that
  // changes the predictions. If there is none, it may ask whether the position goes on.
  TDNET_INLINE int code_stage(int place, bool ask, bool more) {
    int ahead = shared.predictions[place];
#pragma unroll 1
    do {
      const int word = ahead;
      ahead = shared.predictions[place + 1];
      if (word & kSkipped) continue;
      const int centre = (word & -kCentreUnit) / kCentreUnit, towards = word & kBelow ? -1 : 1;
      const int given = Coder::kReads ? 0 : shared.given[place];
      const size_t context = word & kContexts - 1;
      const int symbol = code_symbol(coder_, model_, given, {centre, towards, context});
      if (!symbol) continue;
      if (size_of(symbol) <= 32767) return make_entry(place & kStage - 1, symbol);
      refuse_stream(kSymbolOutOfRange);
    } while (++place & kStage - 1);
    if (!ask) return kStageDone;
    int top = 0;
#pragma unroll
    for (int k = 1; k <= kStage; ++k)
      top = max(top, shared.predictions[place - k] & kScaleBins - 1);
    if (top >= tables_.ending_bins) return kStageDone;
    return coder_.template bit<kEndRate>(shared.end_states[top], more) ? kGoesOn : kEnded;
  }

  // A stage reads the state only at its start, so the state can take a symbol in at once.
  TDNET_INLINE void take_in(int channel, int symbol, int here) {
    const Term term = term_of(channel, symbol);
    const auto linear = net_.own[channel / kWarp][channel][lane()];
    const auto state = net_.own_state[symbol < 0][channel][lane()];
    const bool fits = next_ < grid_.end_entry;
    if (lane() == 0) {
      if (fits) {
        grid_.entries[next_ & grid_.entry_mask] = make_entry(channel, symbol);
      } else {
        refuse_stream(kNoRoom);
      }
      if (Coder::kReads && grid_.dense) grid_.dense[here + channel] = static_cast<short>(symbol);
    }
    next_ += fits;
    reach_ = channel + 1;
    linear_[0] += linear.at[0] * term.value;
    linear_[1] += linear.at[1] * term.magnitude;
#pragma unroll
    for (int run = 0; run < Net::kStateRuns; ++run) state_[run] += state.at[run] * term.magnitude;
  }

  Coder& coder_;
  const Tables& tables_;
  const Net& net_;
  Grid grid_;
  SymbolModel model_;
  int next_;  // entry

  // The position being coded: its channels, its first entry, and one past its last channel so far.
  int count_, first_, reach_;
  // These are the lane's own. A pair is for the mean and the scale.
  unsigned state_[Net::kStateRuns], linear_[2], correction_[2];
  int skipped_;
};

template <class Coder, class Net, class Room>
TDNET_INLINE void code_grid(Coder& coder, const Tables& tables, const Net& net, const Grid& grid,
                            Room& scratch) {
  GridCoder<Coder, Net>(coder, tables, net, grid, scratch.states).code();
}

}  // namespace tdnet
