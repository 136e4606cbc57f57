// The steps that the context model is made of. Sums wrap modulo 2^32, so every instruction set
// gives the same ones, in whatever order it adds.
#pragma once

namespace tdnet::TDNET_SET {

// A list of rows of a table, each with the value that multiplies it.
class Terms {
 public:
  // Lists are filled this many at a time, so that the loop nearly always runs once. So many
  // entries past the end of what is appended must be readable.
  static constexpr int kBatch = kVectorBytes == 16 ? 16 : 32;

  ptrdiff_t size() const { return size_; }
  size_t row(ptrdiff_t term) const { return static_cast<uint16_t>(rows_[term]); }
  int value(ptrdiff_t term) const { return values_[term]; }
  void clear() { size_ = 0; }

  // Term i gets the row `first_row + (rows[i] >> Shift)`. With `Clips`, values are symbols.
  template <int Shift, bool Clips = false>
  TDNET_INLINE void append(int first_row, const int16_t* rows, const int16_t* values, int count) {
    int16_t *to_rows = rows_ + size_, *to_values = values_ + size_;
    ptrdiff_t done = 0;
    do {
      for (int i = 0; i < kBatch; i += kShorts, done += kShorts) {
        Shorts batch = load(values + done);
        if (Clips) batch = clamped(batch, int16_t{-kMaxFeature}, int16_t{kMaxFeature});
        store(to_values + done, batch);
        store(to_rows + done, (load(rows + done) >> Shift) + static_cast<int16_t>(first_row));
      }
    } while (__builtin_expect(done < count, false));
    size_ += count;
  }

  // Terms are taken two at a time, so an odd one out gets a partner that adds nothing.
  void finish() { rows_[size_] = values_[size_] = 0; }

  // sums[j] += the sum of value x run[row][j], for j below `Columns`.
  template <int Columns>
  TDNET_INLINE void add(int32_t* sums, const int16_t* run) const {
    constexpr int kVectors = std::min(Columns / kShorts, 4);
    for (int left = 0; left < Columns; left += kVectors * kShorts) {
      Sums low[kVectors] = {}, high[kVectors] = {};
      for (ptrdiff_t term = 0; term < size_; term += 2) {
        const int16_t* first = run + left + row(term) * kRun;
        const int16_t* second = run + left + row(term + 1) * kRun;
        const Shorts values = (Shorts)(load_as<uint32_t>(&values_[term]) + Sums{});
        for (int i = 0; i < kVectors; ++i) {
          const Shorts x = load(first + i * kShorts), y = load(second + i * kShorts);
          low[i] += dot_pairs(shuffled<Zip<0>>(x, y), values);
          high[i] += dot_pairs(shuffled<Zip<1>>(x, y), values);
        }
      }
      for (int i = 0; i < kVectors; ++i) {
        const int at = left + i * kShorts, next = at + kWords;
        store(sums + at, load_as<Sums>(sums + at) + shuffled<InOrder<0>>(low[i], high[i]));
        store(sums + next, load_as<Sums>(sums + next) + shuffled<InOrder<1>>(low[i], high[i]));
      }
    }
  }

 private:
  // Pairs up one half of each 16 bytes of two rows, which any processor does in one instruction.
  template <int Half>
  struct Zip {
    static constexpr int source(int lane) {
      return lane / 8 * 8 + Half * 4 + lane % 8 / 2 + lane % 2 * kShorts;
    }
  };

  // Puts the sums of those pairs back in the order of the columns.
  template <int Half>
  struct InOrder {
    static constexpr int source(int lane) {
      const int column = Half * kWords + lane;
      return column / 8 * 4 + column % 4 + column % 8 / 4 * kWords;
    }
  };

  static constexpr int kRoom = kNeighbours * kMaxWidth + kBatch;
  int16_t rows_[kRoom], values_[kRoom];
  ptrdiff_t size_ = 0;
};

// sums[j] += value x row[j], for j below `Columns`.
template <int Columns>
TDNET_INLINE void add_row(int32_t* sums, const int16_t* row, int value) {
  const Shorts values = (Shorts)(static_cast<uint32_t>(value) + Sums{});
  for (int j = 0; j < Columns; j += kWords) {
    store(sums + j, load_as<Sums>(sums + j) + dot_pairs(load_spread(row + j), values));
  }
}

// Side inputs do not depend on the parse, so this many positions share one reading of their
// weights.
constexpr int kSidePositions = kMeanBlock;

// sums[position][j] = start[j] + the product of the position's pairs and a run of a PairedTable.
template <int Pairs, int PairPitch, int SumPitch>
void multiply_positions(int32_t* sums, const int32_t* start, const uint32_t* pairs,
                        const int16_t* run) {
  constexpr int kVectors = kVectorBytes == 64 ? 4 : 2;
  for (size_t left = 0; left < kRun; left += kVectors * kWords) {
    Sums totals[kSidePositions][kVectors];
    for (auto& position : totals) {
      for (int i = 0; i < kVectors; ++i) position[i] = load_as<Sums>(start + left + i * kWords);
    }
#pragma GCC unroll 1
    for (size_t pair = 0; pair < Pairs; ++pair) {
      for (int n = 0; n < kSidePositions; ++n) {
        const Shorts values = (Shorts)(pairs[pair * PairPitch + n] + Sums{});
        for (int i = 0; i < kVectors; ++i) {
          totals[n][i] += dot_pairs(values, load(run + 2 * (pair * kRun + left) + i * kShorts));
        }
      }
    }
    for (int n = 0; n < kSidePositions; ++n) {
      for (int i = 0; i < kVectors; ++i)
        store(sums + left + (n * SumPitch + i * kWords), totals[n][i]);
    }
  }
}

// out[j] = the sum over units of clamp((sums + bias) >> 12, 0, 32767) x weight, for `Runs` runs of
// a PairedTable.
template <int Runs>
TDNET_INLINE void rectified_layer(int32_t* out, const int32_t* sums, const int32_t* bias,
                                  size_t units, const int16_t* run) {
  constexpr int kVectors = kLanes / kWords;
  Sums totals[Runs][kVectors] = {};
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
      for (int r = 0; r < Runs; ++r) {
        for (int i = 0; i < kVectors; ++i) {
          totals[r][i] += dot_pairs(values, load(weights + r * units * kLanes + i * kShorts));
        }
      }
    }
    first += kPackedUnits;
  } while (first < units);
  for (int r = 0; r < Runs; ++r) {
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
