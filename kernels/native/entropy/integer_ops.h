// The steps that the context model is made of. Sums wrap modulo 2^32, so every instruction set
// gives the same ones, in whatever order it adds.
#pragma once

namespace tdnet::TDNET_SET {

struct alignas(64) UnitSums {
  int32_t units[kRun];
};

struct alignas(64) LinearSums {
  int32_t means[kRun], scales[kRun];  // in 2^-12 and 2^-18
};

// A symbol that is not zero.
struct Entry {
  uint32_t channel, negative;
  uint32_t summary, summary_by_sign;              // in bytes: see SummaryWeights
  int near_origin;                                // see NearRuns
  uint32_t value_and_magnitude, magnitude_twice;  // see `halves`
  int symbol;
};

// The two sets of sums that a Line adds to.
struct Targets {
  int32_t *low, *high;
};

TDNET_INLINE Targets targets_in(UnitSums& sums) { return {sums.units, sums.units + kLanes}; }

TDNET_INLINE Targets targets_in(LinearSums& sums, int line) {
  return {sums.means + line * kLanes, sums.scales + line * kLanes};
}

// For each i below `Lines`, adds line_of(entry, i) times word_of(entry) to targets_of(i), for all
// the entries. There is at least one. As many sums as fit stay in registers meanwhile.
template <int Lines, class TargetsOf, class WordOf, class LineOf>
TDNET_INLINE void add_entries(const Entry* first, const Entry* end, TargetsOf targets_of,
                              WordOf word_of, LineOf line_of) {
  constexpr int kVectors = kLanes / kWords;
  constexpr int kAtOnce = std::min(Lines, kVectorBytes == 64 ? 8 : 4 / kVectors) * kVectors;
  static_assert(Lines * kVectors % kAtOnce == 0);
#pragma GCC unroll 8
  for (int done = 0; done < Lines * kVectors; done += kAtOnce) {
    Sums low[kAtOnce], high[kAtOnce];
#pragma GCC unroll 8
    for (int i = 0; i < kAtOnce; ++i) {
      const Targets targets = targets_of((done + i) / kVectors);
      low[i] = load_as<Sums>(targets.low + i % kVectors * kWords);
      high[i] = load_as<Sums>(targets.high + i % kVectors * kWords);
    }
    const Entry* entry = first;
    do {
      const Factors factors(word_of(*entry));
#pragma GCC unroll 8
      for (int i = 0; i < kAtOnce; ++i) {
        const Line& line = line_of(*entry, (done + i) / kVectors);
        const Shorts weights = held(load(line.pairs[i % kVectors * kWords]));
        low[i] += factors.times_low(weights);
        high[i] += factors.times_high(weights);
      }
    } while (++entry < end);
#pragma GCC unroll 8
    for (int i = 0; i < kAtOnce; ++i) {
      const Targets targets = targets_of((done + i) / kVectors);
      store(targets.low + i % kVectors * kWords, low[i]);
      store(targets.high + i % kVectors * kWords, high[i]);
    }
  }
}

// `weights` has those of each channel.
TDNET_INLINE void add_linear(LinearSums& sums, const Entry* first, const Entry* end,
                             const LinearWeights* weights) {
  add_entries<kRun / kLanes>(
      first, end, [&](int i) { return targets_in(sums, i); },
      [](const Entry& entry) { return entry.value_and_magnitude; },
      [=](const Entry& entry, int i) -> auto& { return weights[entry.channel].lines[i]; });
}

// `weights` has a line for each channel and sign.
TDNET_INLINE void add_units(int32_t* units, const Entry& entry, const Line* weights) {
  add_entries<1>(
      &entry, &entry + 1, [=](int) { return Targets{units, units + kLanes}; },
      [](const Entry& entry) { return entry.magnitude_twice; },
      [=](const Entry& entry, int) -> auto& {
        return weights[2 * entry.channel + entry.negative];
      });
}

// Moves a run of sums, and leaves zeros.
TDNET_INLINE void take(int32_t* to, int32_t* from) {
#pragma GCC unroll 8
  for (int j = 0; j < kRun; j += kWords) {
    store(to + j, load(from + j));
    store(from + j, Ints{});
  }
}

// Side inputs do not depend on the parse, so this many positions share one reading of their
// weights.
constexpr int kSidePositions = kVectorBytes == 64 ? 8 : 4;

// sums[position][j] += the product of the position's pairs and a run of a PairedTable.
template <int PairPitch, int SumPitch>
void multiply_positions(int32_t* sums, const uint32_t* pairs, size_t count, const int16_t* run) {
  constexpr int kVectors = 2;
  for (size_t left = 0; left < kRun; left += kVectors * kWords) {
    Sums totals[kSidePositions][kVectors] = {};
#pragma GCC unroll 1
    for (size_t pair = 0; pair < count; ++pair) {
#pragma GCC unroll 8
      for (int n = 0; n < kSidePositions; ++n) {
        const Shorts values = (Shorts)(pairs[pair * PairPitch + n] + Sums{});
        for (int i = 0; i < kVectors; ++i) {
          totals[n][i] += dot_pairs(values, load(run + 2 * (pair * kRun + left) + i * kShorts));
        }
      }
    }
#pragma GCC unroll 8
    for (int n = 0; n < kSidePositions; ++n) {
      for (int i = 0; i < kVectors; ++i) {
        int32_t* to = sums + left + (n * SumPitch + i * kWords);
        store(to, load_as<Sums>(to) + totals[n][i]);
      }
    }
  }
}

// out[j] = start[j] + the sum over units of clamp((sums + bias) >> 12, 0, 32767) x weight, for
// `Runs` runs of a PairedTable.
template <int Runs>
TDNET_INLINE void rectified_layer(int32_t* out, const int32_t* start, const int32_t* sums,
                                  const int32_t* bias, size_t units, const int16_t* run) {
  constexpr int kVectors = kLanes / kWords;
  Sums totals[Runs][kVectors];
#pragma GCC unroll 4
  for (int r = 0; r < Runs; ++r) {
#pragma GCC unroll 4
    for (int i = 0; i < kVectors; ++i)
      totals[r][i] = load_as<Sums>(start + r * kLanes + i * kWords);
  }
  size_t first = 0;
  do {
    alignas(64) uint32_t pairs[kLanes];
    for (int i = 0; i < kLanes; i += kWords) {
      const int32_t *from = sums + first + i, *added = bias + first + i;
      const Ints low = (Ints)(load_as<Sums>(from) + load_as<Sums>(added));
      const Ints high = (Ints)(load_as<Sums>(from + kLanes) + load_as<Sums>(added + kLanes));
      store(pairs + i, pack_rectified(low >> kWeightFraction, high >> kWeightFraction));
    }
    // A broadcast from memory costs only a load. Left alone, compilers shuffle registers instead.
    asm("" : "+m"(pairs));
    const int16_t* weights = run + first * kLanes;
#pragma GCC unroll 16
    for (int pair = 0; pair < kLanes; ++pair, weights += 2 * kLanes) {
      const Shorts values = (Shorts)(pairs[pair] + Sums{});
#pragma GCC unroll 4
      for (int r = 0; r < Runs; ++r) {
#pragma GCC unroll 4
        for (int i = 0; i < kVectors; ++i) {
          totals[r][i] += dot_pairs(values, load(weights + r * units * kLanes + i * kShorts));
        }
      }
    }
    first += kPackedUnits;
  } while (__builtin_expect(first < units, Runs > 1));
#pragma GCC unroll 4
  for (int r = 0; r < Runs; ++r) {
#pragma GCC unroll 4
    for (int i = 0; i < kVectors; ++i) store(out + r * kLanes + i * kWords, totals[r][i]);
  }
}

// For each channel of a stage: the integer nearest to its mean, the side on which the mean lies
// (1 or -1), the first context for the distance between the two, and the entry of its scale.
struct Predictions {
  alignas(32) int32_t centre[kStage], towards[kStage];
  alignas(32) uint32_t first_context[kStage], scale_entry[kStage];
};

// `means` are in 2^-12; `scales` and `correction` (means, then scales) are in 2^-18.
TDNET_INLINE void predict(Predictions& out, const int32_t* means, const int32_t* scales,
                          const int32_t* correction) {
  constexpr int kAtOnce = std::min(kWords, kStage);
  using Signed = Vector<int32_t, kAtOnce>;
  using Wrapping = Vector<uint32_t, kAtOnce>;
  for (int k = 0; k < kStage; k += kAtOnce) {
    const Wrapping shift = (Wrapping)(load_as<Signed>(correction + k) >> 6);
    const Signed sixteenths = ((Signed)(load_as<Wrapping>(means + k) + shift) >> 8) + 8;
    const Signed above = (sixteenths & 15) - 8, below = above >> 31;
    const Signed scale =
        (Signed)(load_as<Wrapping>(scales + k) + load_as<Wrapping>(correction + kStage + k));
    store(out.centre + k, sixteenths >> 4);
    store(out.towards + k, below | 1);
    store(out.first_context + k, (above ^ below) * context_of(0, 1));
    store(out.scale_entry + k, clamped((scale >> 12) + kScaleOrigin, 0, kScaleEntries - 1));
  }
}

}  // namespace tdnet::TDNET_SET
