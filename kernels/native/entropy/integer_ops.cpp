#include "integer_ops.h"

#include <algorithm>

#if defined(__x86_64__) && defined(__GNUC__)
#define TDNET_AVX2 __attribute__((target("avx2")))
#include <immintrin.h>
#endif

namespace tdnet {
namespace {

void add_terms_portable(int32_t* sums, int columns, const int16_t* matrix, int width,
                        const Term* terms, int count) {
  for (const Term* term = terms; term != terms + count; ++term) {
    const int16_t* row = matrix + term->row * width;
    const int16_t value = term->value;
    for (int j = 0; j < columns; ++j) sums[j] = wrapping_add(sums[j], value * row[j]);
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

void predict_portable(Predictions& out, const int32_t* means, const int32_t* scales,
                      const int32_t* correction, const int32_t* scale_bins) {
  for (int k = 0; k < kStage; ++k) {
    const int sixteenths = (wrapping_add(means[k], correction[k] >> 6) >> 8) + 8;
    const int above = (sixteenths & 15) - 8;
    const int entry = (wrapping_add(scales[k], correction[kStage + k]) >> 12) + kScaleOrigin;
    out.centre[k] = sixteenths >> 4;
    out.towards[k] = above < 0 ? -1 : 1;
    out.context[k] = scale_bins[std::clamp(entry, 0, kScaleEntries - 1)] * kFractionBins +
                     (above < 0 ? ~above : above);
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
  __m256i low[Blocks], high[Blocks];
  for (int b = 0; b < Blocks; ++b) low[b] = high[b] = _mm256_setzero_si256();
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

TDNET_AVX2 void add_terms_avx2(int32_t* sums, int columns, const int16_t* matrix, int width,
                               const Term* terms, int count) {
  int j = 0;
  for (; j + 3 * kLanes <= columns && columns - j != 4 * kLanes; j += 3 * kLanes) {
    add_columns<3>(sums + j, matrix + j, width, terms, count);
  }
  for (; j + 2 * kLanes <= columns; j += 2 * kLanes) {
    add_columns<2>(sums + j, matrix + j, width, terms, count);
  }
  if (j < columns) add_columns<1>(sums + j, matrix + j, width, terms, count);
}

// Most units are off, so only the pairs marked in `active`, one bit each, are visited.
template <int Blocks>
TDNET_AVX2 inline void multiply_pairs(int32_t* out, const int32_t* pairs, uint64_t active,
                                      const int16_t* paired, int width) {
  __m256i sums[2 * Blocks];
  for (__m256i& sum : sums) sum = _mm256_setzero_si256();
  for (; active; active &= active - 1) {
    const int i = __builtin_ctzll(active);
    const __m256i pair = _mm256_set1_epi32(pairs[i]);
    for (int b = 0; b < 2 * Blocks; ++b) {
      const __m256i weights = load(paired + 2 * i * width + b * kLanes);
      sums[b] = _mm256_add_epi32(sums[b], _mm256_madd_epi16(pair, weights));
    }
  }
  for (int b = 0; b < 2 * Blocks; ++b) store(out + 8 * b, sums[b]);
}

TDNET_AVX2 void relu_layer_avx2(int32_t* out, const int32_t* sums, const int32_t* bias, int units,
                                const int16_t* paired, int width) {
  static_assert(kMaxUnits / 2 <= 64);
  alignas(32) int32_t pairs[kMaxUnits / 2];
  const __m256i zero = _mm256_setzero_si256();
  uint64_t active = 0;
  for (int i = 0; i < units; i += kLanes) {
    const __m256i first = _mm256_add_epi32(load(sums + i), load(bias + i));
    const __m256i second = _mm256_add_epi32(load(sums + i + 8), load(bias + i + 8));
    const __m256i packed = _mm256_packs_epi32(_mm256_srai_epi32(first, kWeightFraction),
                                              _mm256_srai_epi32(second, kWeightFraction));
    const __m256i rectified = _mm256_permute4x64_epi64(_mm256_max_epi16(packed, zero), 0xD8);
    store(pairs + i / 2, rectified);
    const uint64_t on = _mm256_movemask_ps(_mm256_castsi256_ps(_mm256_cmpgt_epi32(rectified, zero)));
    active |= on << i / 2;
  }
  int j = 0;
  for (; j + 4 * kLanes <= width; j += 4 * kLanes) {
    multiply_pairs<4>(out + j, pairs, active, paired + 2 * j, width);
  }
  for (; j < width; j += kLanes) multiply_pairs<1>(out + j, pairs, active, paired + 2 * j, width);
}

TDNET_AVX2 void predict_avx2(Predictions& out, const int32_t* means, const int32_t* scales,
                             const int32_t* correction, const int32_t* scale_bins) {
  const __m256i eight = _mm256_set1_epi32(8);
  const __m256i mean = _mm256_add_epi32(load(means), _mm256_srai_epi32(load(correction), 6));
  const __m256i sixteenths = _mm256_add_epi32(_mm256_srai_epi32(mean, 8), eight);
  const __m256i above = _mm256_sub_epi32(_mm256_and_si256(sixteenths, _mm256_set1_epi32(15)), eight);
  const __m256i sign = _mm256_srai_epi32(above, 31);
  const __m256i scale = _mm256_add_epi32(load(scales), load(correction + kStage));
  __m256i entry = _mm256_add_epi32(_mm256_srai_epi32(scale, 12), _mm256_set1_epi32(kScaleOrigin));
  entry = _mm256_max_epi32(entry, _mm256_setzero_si256());
  entry = _mm256_min_epi32(entry, _mm256_set1_epi32(kScaleEntries - 1));
  const __m256i bin = _mm256_i32gather_epi32(scale_bins, entry, 4);
  static_assert(kFractionBins == 1 << 3);
  store(out.centre, _mm256_srai_epi32(sixteenths, 4));
  store(out.towards, _mm256_or_si256(sign, _mm256_set1_epi32(1)));
  store(out.context, _mm256_add_epi32(_mm256_slli_epi32(bin, 3), _mm256_xor_si256(above, sign)));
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
  if (simd && has_simd()) return {add_terms_avx2, relu_layer_avx2, predict_avx2};
#endif
  return {add_terms_portable, relu_layer_portable, predict_portable};
}

}  // namespace tdnet
