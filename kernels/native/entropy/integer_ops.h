// The three steps that the context model is made of, portable and in AVX2.
// Sums wrap modulo 2^32 in both, so they agree on every input.
#pragma once

#include <cstddef>
#include <cstdint>
#include <new>
#include <vector>

namespace tdnet {

constexpr int kLanes = 16;           // every matrix is a multiple of this many columns wide
constexpr int kStage = 8;            // channels coded between two readings of the hidden state
constexpr int kMaxUnits = 128;       // the widest hidden layer
constexpr int kWeightFraction = 12;  // weights are in 2^-12
constexpr int kScaleEntries = 2048;  // scale sums, in 2^-6 and offset by kScaleOrigin
constexpr int kScaleOrigin = 256;
constexpr int kFractionBins = 8;

// A SIMD load that straddles two cache lines costs about twice as much.
template <class Value>
struct LineAllocator {
  using value_type = Value;
  static constexpr std::align_val_t kLine{64};

  LineAllocator() = default;
  template <class Other>
  LineAllocator(const LineAllocator<Other>&) {}
  Value* allocate(size_t n) { return static_cast<Value*>(::operator new(n * sizeof(Value), kLine)); }
  void deallocate(Value* values, size_t) { ::operator delete(values, kLine); }
  bool operator==(const LineAllocator&) const { return true; }
  bool operator!=(const LineAllocator&) const { return false; }
};
using Weights = std::vector<int16_t, LineAllocator<int16_t>>;
using Sums = std::vector<int32_t, LineAllocator<int32_t>>;

struct Term {
  int32_t row;
  int16_t value;
};

// For each channel of a stage: the integer nearest to its mean, the side on which the mean lies
// (1 or -1), and scale bin x kFractionBins + the bin of the distance between the two.
struct Predictions {
  alignas(32) int32_t centre[kStage], towards[kStage], context[kStage];
};

struct IntegerOps {
  // sums[j] += value * matrix[row][j] over the terms, for j below `columns`. One term past
  // `count` must be readable and have the value zero.
  void (*add_terms)(int32_t* sums, int columns, const int16_t* matrix, int width,
                    const Term* terms, int count);

  // out[j] = sum over i of clamp((sums[i] + bias[i]) >> 12, 0, 32767) * weight[i][j], where
  // `paired` holds the weights as [units / 2][width][2].
  void (*relu_layer)(int32_t* out, const int32_t* sums, const int32_t* bias, int units,
                     const int16_t* paired, int width);

  // `means` are in 2^-12; `scales` and `correction` (means, then scales) are in 2^-18.
  void (*predict)(Predictions& out, const int32_t* means, const int32_t* scales,
                  const int32_t* correction, const int32_t* scale_bins);
};

inline int32_t wrapping_add(int32_t a, int32_t b) {
  return static_cast<int32_t>(static_cast<uint32_t>(a) + static_cast<uint32_t>(b));
}

bool has_simd();
IntegerOps integer_ops(bool simd);

}  // namespace tdnet
