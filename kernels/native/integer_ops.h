// The two products that the context model is made of, portable and in AVX2.
// Sums wrap modulo 2^32 in both, so they agree on every input.
#pragma once

#include <cstdint>

namespace tdnet {

constexpr int kLanes = 16;           // every matrix is a multiple of this many columns wide
constexpr int kMaxUnits = 256;       // the widest hidden layer
constexpr int kWeightFraction = 12;  // weights are in 2^-12

struct Term {
  int32_t row;
  int16_t value;
};

struct IntegerOps {
  // sums[j] += value * matrix[row][j] over the terms. One term past `count` must be readable
  // and have the value zero.
  void (*add_terms)(int32_t* sums, const int16_t* matrix, int width, const Term* terms, int count);

  // out[j] = sum over i of clamp((sums[i] + bias[i]) >> 12, 0, 32767) * weight[i][j], where
  // `paired` holds the weights as [units / 2][width][2].
  void (*relu_layer)(int32_t* out, const int32_t* sums, const int32_t* bias, int units,
                     const int16_t* paired, int width);
};

inline int32_t wrapping_add(int32_t a, int32_t b) {
  return static_cast<int32_t>(static_cast<uint32_t>(a) + static_cast<uint32_t>(b));
}

bool has_simd();
IntegerOps integer_ops(bool simd);

}  // namespace tdnet
