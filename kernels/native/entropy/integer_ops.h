// The steps that the context model is made of. Sums wrap modulo 2^32, so every instruction set
// gives the same ones, in whatever order it adds.
//
// One instruction multiplies two pairs of 16-bit numbers and adds each pair's products, so inputs
// are always taken two at a time.
#pragma once

namespace tdnet::TDNET_SET {

struct alignas(64) UnitSums {
  int32_t units[kRun];
};

struct alignas(64) LinearSums {
  int32_t means[kRun], scales[kRun];  // in 2^-12 and 2^-18
};

// The symbols of one position that are not zero, in channel order.
struct Entries {
  // Gives the last one a partner that adds nothing.
  TDNET_INLINE void pad() { values[count] = magnitudes[count] = 0; }

  size_t count = 0;
  int16_t channels[kMaxWidth] = {}, symbols[kMaxWidth], values[kMaxWidth], magnitudes[kMaxWidth];
  uint32_t signed_channels[kMaxWidth] = {};  // see `signed_channel`
};

TDNET_INLINE Shorts repeated(uint32_t pair) { return (Shorts)(pair + Sums{}); }

// Of every eight lanes, takes four from `First` on, from each of two vectors in turn.
template <int First>
struct Interleaved {
  static constexpr int source(int lane) {
    return lane / 8 * 8 + First + lane % 8 / 2 + lane % 2 * kShorts;
  }
};

// One vector of a Line adds to a vector of sums in each half of a run.
struct LineSums {
  TDNET_INLINE void read(const int32_t* run, int vector) {
    low = load_as<Sums>(run + vector * kWords);
    high = load_as<Sums>(run + kLanes + vector * kWords);
  }

  TDNET_INLINE void write(int32_t* run, int vector) const {
    store(run + vector * kWords, low);
    store(run + kLanes + vector * kWords, high);
  }

  TDNET_INLINE void add(const Line& first, const Line& second, int vector, Shorts factors) {
    const Shorts one = held(load(first.weights + vector * kShorts));
    const Shorts other = load(second.weights + vector * kShorts);
    low = held(low + dot_pairs(shuffled<Interleaved<0>>(one, other), factors));
    high = held(high + dot_pairs(shuffled<Interleaved<4>>(one, other), factors));
  }

  Sums low, high;
};

constexpr int kVectorsInLine = kRun / kShorts;

TDNET_INLINE void add_line(int32_t* run, const Line& line, int16_t factor) {
  const Shorts factors = repeated(static_cast<uint16_t>(factor));
#pragma GCC unroll 4
  for (int vector = 0; vector < kVectorsInLine; ++vector) {
    LineSums sums;
    sums.read(run, vector);
    sums.add(line, line, vector, factors);
    sums.write(run, vector);
  }
}

// For each i below `Lines`, adds lines_of(entry)[i] times factors_of(i)[entry] to runs[i], for
// `count` entries. There is at least one, and an odd count takes in one more. As many sums as fit
// stay in registers meanwhile.
template <int Lines, class FactorsOf, class LinesOf>
TDNET_INLINE void add_lines(int32_t* const (&runs)[Lines], size_t count, FactorsOf factors_of,
                            LinesOf lines_of) {
  constexpr int kVectors = Lines * kVectorsInLine;
#ifdef __wasm__
  constexpr int kAtOnce = std::min(kVectors, 4);  // a browser has 15 registers on x86
#else
  constexpr int kAtOnce = kVectors % 6 == 0 ? 6 : std::min(kVectors, 4);
#endif
  static_assert(kVectors % kAtOnce == 0);
#pragma GCC unroll 4
  for (int done = 0; done < kVectors; done += kAtOnce) {
    LineSums sums[kAtOnce];
#pragma GCC unroll 6
    for (int i = done; i < done + kAtOnce; ++i) {
      sums[i - done].read(runs[i / kVectorsInLine], i % kVectorsInLine);
    }
    size_t entry = 0;
    do {
      const Line *first = lines_of(entry), *second = lines_of(entry + 1);
#pragma GCC unroll 6
      for (int i = done; i < done + kAtOnce; ++i) {
        const int line = i / kVectorsInLine;
        sums[i - done].add(first[line], second[line], i % kVectorsInLine,
                           repeated(load_as<uint32_t>(factors_of(line) + entry)));
      }
    } while ((entry += 2) < count);
#pragma GCC unroll 6
    for (int i = done; i < done + kAtOnce; ++i) {
      sums[i - done].write(runs[i / kVectorsInLine], i % kVectorsInLine);
    }
  }
}

// out = start + the product of `Pairs` pairs of inputs, `Pitch` apart, and their weights.
// weights_of(pair) gives [Columns][2].
template <int Columns, int Pairs, int Pitch = 1, class WeightsOf>
TDNET_INLINE void multiply(int32_t* out, const int32_t* start, const uint32_t* inputs,
                           WeightsOf weights_of) {
  constexpr int kVectors = Columns / kWords;
  // A single total would make each addition wait for the one before.
  constexpr int kChains = kVectors == 1 ? 2 : 1;
  Sums totals[kChains][kVectors] = {};
#pragma GCC unroll 8
  for (int i = 0; i < kVectors; ++i) totals[0][i] = load_as<Sums>(start + i * kWords);
#pragma GCC unroll 16
  for (int pair = 0; pair < Pairs; ++pair) {
    const Shorts factors = repeated(inputs[pair * Pitch]);
    const int16_t* weights = weights_of(pair);
#pragma GCC unroll 8
    for (int i = 0; i < kVectors; ++i) {
      // Unless the totals are held, compilers make all the products first, and run out of
      // registers.
      Sums& total = totals[pair % kChains][i];
      total = held(total + dot_pairs(factors, load(weights + i * kShorts)));
    }
  }
  if constexpr (kChains == 2) totals[0][0] += totals[1][0];
#pragma GCC unroll 8
  for (int i = 0; i < kVectors; ++i) store(out + i * kWords, totals[0][i]);
}

// out = start + the product of a run of hidden units and their weights, [pair][Columns][2]. A unit
// is clamp((sum + bias) >> 12, 0, 32767).
template <int Columns>
TDNET_INLINE void rectified_layer(int32_t* out, const int32_t* start, const int32_t* sums,
                                  const int32_t* bias, const int16_t* weights) {
  alignas(64) uint32_t pairs[kLanes];
#pragma GCC unroll 4
  for (int i = 0; i < kLanes; i += kWords) {
    const Ints low = (Ints)(load_as<Sums>(sums + i) + load_as<Sums>(bias + i));
    const Ints high = (Ints)(load_as<Sums>(sums + kLanes + i) + load_as<Sums>(bias + kLanes + i));
    store(pairs + i, pack_rectified(low >> kWeightFraction, high >> kWeightFraction));
  }
  // A broadcast from memory costs only a load. Left alone, compilers shuffle registers instead.
  asm("" : "+m"(pairs));
  multiply<Columns, kLanes>(out, start, pairs,
                            [=](int pair) { return weights + pair * 2 * Columns; });
}

TDNET_INLINE void clear(int32_t* run) {
#pragma GCC unroll 8
  for (int j = 0; j < kRun; j += kWords) store(run + j, held(Ints{}));
}

// Moves a run of sums, and leaves zeros.
TDNET_INLINE void take(int32_t* to, int32_t* from) {
#pragma GCC unroll 8
  for (int j = 0; j < kRun; j += kWords) store(to + j, load(from + j));
  clear(from);
}

// For each channel of a stage: the integer nearest to its mean, the side on which the mean lies
// (1 or -1), the first context for the distance between the two, and the entry of its scale.
// `unusual` is zero if the channel is coded and its centre is zero.
struct Predictions {
  alignas(32) int32_t centre[kStage], towards[kStage], unusual[kStage];
  alignas(32) uint32_t first_context[kStage], scale_entry[kStage];
};

// `means` are in 2^-12; `scales` and `correction` (means, then scales) are in 2^-18.
TDNET_INLINE void predict(Predictions& out, const int32_t* means, const int32_t* scales,
                          const int32_t* correction, const int32_t* skipped) {
  constexpr int kAtOnce = std::min(kWords, kStage);
  using Signed = Vector<int32_t, kAtOnce>;
  using Wrapping = Vector<uint32_t, kAtOnce>;
#pragma GCC unroll 2
  for (int k = 0; k < kStage; k += kAtOnce) {
    const Wrapping shift = (Wrapping)(load_as<Signed>(correction + k) >> 6);
    const Signed sixteenths = ((Signed)(load_as<Wrapping>(means + k) + shift) >> 8) + 8;
    const Signed above = (sixteenths & 15) - 8, below = above >> 31;
    const Signed scale =
        (Signed)(load_as<Wrapping>(scales + k) + load_as<Wrapping>(correction + kStage + k));
    store(out.unusual + k, sixteenths >> 4 | load_as<Signed>(skipped + k));
    store(out.centre + k, sixteenths >> 4);
    store(out.towards + k, below | 1);
    store(out.first_context + k, (above ^ below) * context_of(0, 1));
    store(out.scale_entry + k, clamped((scale >> 12) + kScaleOrigin, 0, kScaleEntries - 1));
  }
}

}  // namespace tdnet::TDNET_SET
