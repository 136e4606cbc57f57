#include "integer_ops.h"

#include <algorithm>

#if defined(__x86_64__) && defined(__GNUC__)
#define TDNET_AVX2 __attribute__((target("avx2")))
#include <immintrin.h>
#endif

namespace tdnet {
namespace {

void add_terms_portable(int32_t* sums, const int16_t* matrix, int width, const Term* terms,
                        int count) {
  for (const Term* term = terms; term != terms + count; ++term) {
    const int16_t* row = matrix + term->row * width;
    const int16_t value = term->value;
    for (int j = 0; j < width; ++j) sums[j] = wrapping_add(sums[j], value * row[j]);
  }
}

void relu_layer_portable(int32_t* out, const int32_t* sums, const int32_t* bias, int units,
                         const int16_t* paired, int width) {
  std::fill(out, out + width, 0);
  auto unit = [&](int i) {
    return static_cast<int16_t>(
        std::clamp(wrapping_add(sums[i], bias[i]) >> kWeightFraction, 0, 32767));
  };
  for (int i = 0; i < units; i += 2, paired += 2 * width) {
    const int16_t first = unit(i), second = unit(i + 1);
    if (!(first | second)) continue;
    for (int j = 0; j < width; ++j) {
      out[j] = wrapping_add(out[j], first * paired[2 * j] + second * paired[2 * j + 1]);
    }
  }
}

#ifdef TDNET_AVX2
TDNET_AVX2 inline __m256i load(const void* from) {
  return _mm256_loadu_si256(static_cast<const __m256i*>(from));
}

TDNET_AVX2 inline void store(void* to, __m256i value) {
  _mm256_storeu_si256(static_cast<__m256i*>(to), value);
}

// Sums of Blocks x 16 columns stay in registers while the terms pass, two at a time.
template <int Blocks>
TDNET_AVX2 inline void add_columns(int32_t* sums, const int16_t* matrix, int width,
                                   const Term* terms, int count) {
  __m256i low[Blocks] = {}, high[Blocks] = {};
  for (int t = 0; t < count; t += 2) {
    const int16_t* first = matrix + terms[t].row * width;
    const int16_t* second = matrix + terms[t + 1].row * width;
    const __m256i values = _mm256_set1_epi32(
        static_cast<int32_t>(static_cast<uint16_t>(terms[t].value) |
                             uint32_t{static_cast<uint16_t>(terms[t + 1].value)} << 16));
    for (int b = 0; b < Blocks; ++b) {
      const __m256i x = load(first + b * kLanes), y = load(second + b * kLanes);
      low[b] = _mm256_add_epi32(low[b], _mm256_madd_epi16(_mm256_unpacklo_epi16(x, y), values));
      high[b] = _mm256_add_epi32(high[b], _mm256_madd_epi16(_mm256_unpackhi_epi16(x, y), values));
    }
  }
  for (int b = 0; b < Blocks; ++b, sums += kLanes) {  // unpacking works within 128-bit halves
    store(sums, _mm256_add_epi32(load(sums), _mm256_permute2x128_si256(low[b], high[b], 0x20)));
    store(sums + 8,
          _mm256_add_epi32(load(sums + 8), _mm256_permute2x128_si256(low[b], high[b], 0x31)));
  }
}

TDNET_AVX2 void add_terms_avx2(int32_t* sums, const int16_t* matrix, int width, const Term* terms,
                               int count) {
  int j = 0;
  for (; j + 4 * kLanes <= width; j += 4 * kLanes) {
    add_columns<4>(sums + j, matrix + j, width, terms, count);
  }
  for (; j + 2 * kLanes <= width; j += 2 * kLanes) {
    add_columns<2>(sums + j, matrix + j, width, terms, count);
  }
  if (j < width) add_columns<1>(sums + j, matrix + j, width, terms, count);
}

TDNET_AVX2 void relu_layer_avx2(int32_t* out, const int32_t* sums, const int32_t* bias, int units,
                                const int16_t* paired, int width) {
  alignas(32) int32_t pairs[kMaxUnits / 2];
  for (int i = 0; i < units; i += kLanes) {
    const __m256i first = _mm256_add_epi32(load(sums + i), load(bias + i));
    const __m256i second = _mm256_add_epi32(load(sums + i + 8), load(bias + i + 8));
    const __m256i packed = _mm256_packs_epi32(_mm256_srai_epi32(first, kWeightFraction),
                                              _mm256_srai_epi32(second, kWeightFraction));
    store(pairs + i / 2,
          _mm256_permute4x64_epi64(_mm256_max_epi16(packed, _mm256_setzero_si256()), 0xD8));
  }
  for (int j = 0; j < width; j += kLanes) {
    __m256i low = _mm256_setzero_si256(), high = low;
    const int16_t* weights = paired + 2 * j;
#pragma GCC unroll 8
    for (int i = 0; i < units / 2; ++i, weights += 2 * width) {
      const __m256i pair = _mm256_set1_epi32(pairs[i]);
      low = _mm256_add_epi32(low, _mm256_madd_epi16(pair, load(weights)));
      high = _mm256_add_epi32(high, _mm256_madd_epi16(pair, load(weights + kLanes)));
    }
    store(out + j, low);
    store(out + j + 8, high);
  }
}
#endif

}  // namespace

bool has_simd() {
#ifdef TDNET_AVX2
  return __builtin_cpu_supports("avx2");
#else
  return false;
#endif
}

IntegerOps integer_ops([[maybe_unused]] bool simd) {
#ifdef TDNET_AVX2
  if (simd && has_simd()) return {add_terms_avx2, relu_layer_avx2};
#endif
  return {add_terms_portable, relu_layer_portable};
}

}  // namespace tdnet
