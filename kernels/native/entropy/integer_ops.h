// The steps that the context model is made of. Sums wrap modulo 2^32, so every instruction set
// gives the same ones, in whatever order it adds.
#pragma once

namespace tdnet::TDNET_SET {

constexpr int kShorts = 2 * kWords;

// A list of rows of a table, each with the value that multiplies it.
class Terms {
 public:
  // Lists are filled this many at a time, so that the loop nearly always runs once. So many
  // entries past the end of what is appended must be readable.
  static constexpr int kBatch = kVectorBytes == 16 ? 16 : 32;

  explicit Terms(int capacity) : rows_(capacity + kBatch), values_(capacity + kBatch) {}

  int size() const { return size_; }
  int row(int term) const { return rows_[term]; }
  int value(int term) const { return values_[term]; }
  void clear() { size_ = 0; }

  // Term i gets the row `first_row + (rows[i] >> Shift)`. With `Clips`, values are symbols.
  template <int Shift, bool Clips = false>
  TDNET_INLINE void append(int first_row, const int16_t* rows, const int16_t* values, int count) {
    int done = 0;
    do {
      for (const int end = done + kBatch; done < end; done += kShorts) {
        Shorts batch = load(values + done);
        if (Clips) batch = clamped(batch, int16_t{-kMaxFeature}, int16_t{kMaxFeature});
        store(&values_[size_ + done], batch);
        store(&rows_[size_ + done], (load(rows + done) >> Shift) + static_cast<int16_t>(first_row));
      }
    } while (done < count);
    size_ += count;
  }

  // Terms are taken two at a time, so an odd one out gets a partner that adds nothing.
  void finish() { rows_[size_] = values_[size_] = 0; }

  // sums[j] = start[j] + the sum of value x run[row][j], for j below `Columns`.
  template <int Columns>
  TDNET_INLINE void add(int32_t* sums, const int32_t* start, const int16_t* run) const {
    constexpr int kVectors = std::min(Columns / kShorts, 4);
    for (int left = 0; left < Columns; left += kVectors * kShorts) {
      Sums low[kVectors] = {}, high[kVectors] = {};
      for (int term = 0; term < size_; term += 2) {
        const int16_t* first = run + left + size_t{static_cast<uint16_t>(rows_[term])} * kRun;
        const int16_t* second = run + left + size_t{static_cast<uint16_t>(rows_[term + 1])} * kRun;
        const Shorts values = (Shorts)(load_as<uint32_t>(&values_[term]) + Sums{});
        for (int i = 0; i < kVectors; ++i) {
          const Shorts x = load(first + i * kShorts), y = load(second + i * kShorts);
          low[i] += dot_pairs(shuffled<Zip<0>>(x, y), values);
          high[i] += dot_pairs(shuffled<Zip<1>>(x, y), values);
        }
      }
      for (int i = 0; i < kVectors; ++i) {
        const int at = left + i * kShorts, next = at + kWords;
        store(sums + at, load_as<Sums>(start + at) + shuffled<InOrder<0>>(low[i], high[i]));
        store(sums + next, load_as<Sums>(start + next) + shuffled<InOrder<1>>(low[i], high[i]));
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

  std::vector<int16_t> rows_, values_;
  int size_ = 0;
};

// sums[j] += value x row[j], for j below `Columns`.
template <int Columns>
TDNET_INLINE void add_row(int32_t* sums, const int16_t* row, int value) {
  const Shorts values = (Shorts)(static_cast<uint32_t>(value) + Sums{});
  for (int j = 0; j < Columns; j += kWords) {
    store(sums + j, load_as<Sums>(sums + j) + dot_pairs(load_spread(row + j), values));
  }
}

// The units clamp((sums + bias) >> 12, 0, 32767), in the pairs of a PairedTable.
TDNET_INLINE void rectify(uint32_t* pairs, const int32_t* sums, const int32_t* bias, int units) {
  for (int first = 0; first < units; first += kPairedUnits) {
    for (int i = 0; i < kLanes; i += kWords) {
      Sums halves[2];
      for (int half = 0; half < 2; ++half) {
        const int unit = first + half * kLanes + i;
        const Ints total = (Ints)(load_as<Sums>(sums + unit) + load_as<Sums>(bias + unit));
        halves[half] = (Sums)clamped(total >> kWeightFraction, 0, INT16_MAX);
      }
      store(pairs + first / 2 + i, halves[0] | halves[1] << 16);
    }
  }
}

// Sixteen columns of the product of rectified units and a PairedTable.
TDNET_INLINE void multiply_pairs(int32_t* out, const uint32_t* pairs, int units,
                                 const int16_t* table) {
  constexpr int kVectors = kLanes / kWords;
  Sums sums[kVectors] = {};
  // A broadcast from memory costs only a load. Left alone, compilers shuffle registers instead.
  const volatile uint32_t* pair = pairs;
  for (int first = 0; first < units; first += kPairedUnits) {
    for (int i = 0; i < kLanes; ++i) {
      const Shorts values = (Shorts)(*pair++ + Sums{});
      for (int j = 0; j < kVectors; ++j, table += kShorts) sums[j] += dot_pairs(values, load(table));
    }
  }
  for (int j = 0; j < kVectors; ++j) store(out + j * kWords, sums[j]);
}

// For each channel of a stage: the integer nearest to its mean, the side on which the mean lies
// (0 above, -1 below), the bin of the distance between the two, and the entry of its scale.
struct Predictions {
  alignas(32) int32_t centre[kStage], below[kStage], fraction[kStage], scale_entry[kStage];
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
    store(out.below + k, below);
    store(out.fraction + k, above ^ below);
    store(out.scale_entry + k, clamped((scale >> 12) + kScaleOrigin, 0, kScaleEntries - 1));
  }
}

}  // namespace tdnet::TDNET_SET
