// The vectors of one instruction set, and the few operations that C++ has no operator for.
//
// This and every header that opens the namespace TDNET_SET is compiled once for each set; see
// kernels_of_set.h. They are the only code with intrinsics, and each has a portable form.
#pragma once

namespace tdnet::TDNET_SET {

constexpr int kVectorBytes = TDNET_VECTOR_BYTES;
constexpr int kWords = kVectorBytes / 4, kShorts = kVectorBytes / 2;  // lanes of 32 and 16 bits

template <class Value, int Lanes>
struct VectorOf {
  typedef Value Type __attribute__((vector_size(Lanes * sizeof(Value))));
  typedef Value Unaligned
      __attribute__((vector_size(Lanes * sizeof(Value)), aligned(sizeof(Value))));
};
template <class Value, int Lanes = kVectorBytes / sizeof(Value)>
using Vector = typename VectorOf<Value, Lanes>::Type;

using Floats = Vector<float>;
using Ints = Vector<int32_t>;
using Sums = Vector<uint32_t>;  // unsigned, since the context model's sums wrap
using Shorts = Vector<int16_t>;
using Quad = Vector<float, 4>;

template <class Result, class Value>
TDNET_INLINE Result load_as(const Value* from) {
  Result result;
  __builtin_memcpy(&result, from, sizeof result);
  return result;
}

template <class Value>
TDNET_INLINE Vector<Value> load(const Value* from) {
  return load_as<Vector<Value>>(from);
}

// Four floats from each of `Count` rows. That is one row, or as many as fill the vector.
template <int Count = kWords / 4>
TDNET_INLINE Floats load_quads(const float* row, size_t pitch) {
  const Quad first = load_as<Quad>(row);
#if TDNET_VECTOR_BYTES == 64
  if constexpr (Count == 1) return _mm512_zextps128_ps512(first);
  Floats lanes = _mm512_insertf32x4(_mm512_castps128_ps512(first), load_as<Quad>(row + pitch), 1);
  lanes = _mm512_insertf32x4(lanes, load_as<Quad>(row + 2 * pitch), 2);
  return _mm512_insertf32x4(lanes, load_as<Quad>(row + 3 * pitch), 3);
#elif TDNET_VECTOR_BYTES == 32
  if constexpr (Count == 1) return _mm256_zextps128_ps256(first);
  return _mm256_set_m128(load_as<Quad>(row + pitch), first);
#else
  return first;
#endif
}

// Unlike memcpy, this tells the compiler that only a Value can change.
template <class Value, class Lanes>
TDNET_INLINE void store(Value* to, Lanes lanes) {
  using Unaligned = typename VectorOf<Value, sizeof(Lanes) / sizeof(Value)>::Unaligned;
  *reinterpret_cast<Unaligned*>(to) = (Unaligned)lanes;
}

// These give `limit` for a lane that is not a number.
template <class Lanes, class Value>
TDNET_INLINE Lanes at_least(Lanes lanes, Value limit) {
  const Lanes limits = limit - Lanes{};
  return lanes > limits ? lanes : limits;
}

template <class Lanes, class Value>
TDNET_INLINE Lanes at_most(Lanes lanes, Value limit) {
  const Lanes limits = limit - Lanes{};
  return lanes < limits ? lanes : limits;
}

template <class Lanes, class Value>
TDNET_INLINE Lanes clamped(Lanes lanes, Value low, Value high) {
  return at_most(at_least(lanes, low), high);
}

template <class Order, class Lanes, size_t... Lane>
TDNET_INLINE Lanes shuffled(Lanes first, Lanes second, std::index_sequence<Lane...>) {
#ifdef __clang__
  return __builtin_shufflevector(first, second, Order::source(Lane)...);
#else
  return __builtin_shuffle(first, second, decltype(first < second){Order::source(Lane)...});
#endif
}

// Lane i of the result is lane Order::source(i) of the two vectors, counted through both.
template <class Order, class Lanes>
TDNET_INLINE Lanes shuffled(Lanes first, Lanes second) {
  return shuffled<Order>(first, second, std::make_index_sequence<sizeof first / sizeof first[0]>());
}

// In each 32-bit lane, the sum of the products of its two 16-bit halves.
TDNET_INLINE Sums dot_pairs(Shorts first, Shorts second) {
#if TDNET_VECTOR_BYTES == 64
  return (Sums)_mm512_madd_epi16((__m512i)first, (__m512i)second);
#elif TDNET_VECTOR_BYTES == 32
  return (Sums)_mm256_madd_epi16((__m256i)first, (__m256i)second);
#elif defined(__wasm_simd128__)
  return (Sums)wasm_i32x4_dot_i16x8((v128_t)first, (v128_t)second);
#elif defined(__SSE2__)
  return (Sums)_mm_madd_epi16((__m128i)first, (__m128i)second);
#elif defined(__aarch64__)
  const int16x8_t one = (int16x8_t)first, other = (int16x8_t)second;
  return (Sums)vpaddq_s32(vmull_s16(vget_low_s16(one), vget_low_s16(other)),
                          vmull_high_s16(one, other));
#else
  const Ints low = ((Ints)((Sums)first << 16) >> 16) * ((Ints)((Sums)second << 16) >> 16);
  return (Sums)low + (Sums)(((Ints)first >> 16) * ((Ints)second >> 16));
#endif
}

// Both, clamped to 0..32767: four lanes of the first, four of the second, and so on.
TDNET_INLINE Shorts pack_rectified(Ints first, Ints second) {
#if TDNET_VECTOR_BYTES == 64
  return at_least((Shorts)_mm512_packs_epi32((__m512i)first, (__m512i)second), int16_t{0});
#elif TDNET_VECTOR_BYTES == 32
  return at_least((Shorts)_mm256_packs_epi32((__m256i)first, (__m256i)second), int16_t{0});
#elif defined(__SSE2__)
  return at_least((Shorts)_mm_packs_epi32((__m128i)first, (__m128i)second), int16_t{0});
#elif defined(__wasm_simd128__)
  return at_least((Shorts)wasm_i16x8_narrow_i32x4((v128_t)first, (v128_t)second), int16_t{0});
#else
  struct LowHalves {
    static constexpr int source(int lane) { return 2 * lane; }
  };
  return shuffled<LowHalves>((Shorts)clamped(first, 0, INT16_MAX),
                             (Shorts)clamped(second, 0, INT16_MAX));
#endif
}

// Makes the compiler hold a vector in a register, where it would rather make or load it again.
template <class Lanes>
TDNET_INLINE Lanes held(Lanes lanes) {
#if defined(__x86_64__) && !defined(__clang__)
  asm("" : "+v"(lanes));
#elif defined(__wasm_simd128__)
  // Clang would put off each step of a sum until the sum is next used, and so keep more values
  // alive than the browser has registers for.
  asm volatile("" : "+r"(lanes));
#endif
  return lanes;
}

// table[index] in the low half of each lane. The table has at least 64 entries, and starts with 0.
TDNET_INLINE Sums looked_up(const int16_t* table, Ints indices) {
#if TDNET_VECTOR_BYTES == 64
  if (!_mm512_test_epi32_mask((__m512i)indices, _mm512_set1_epi32(-2 * kShorts))) {
    return (Sums)_mm512_permutex2var_epi16(load_as<__m512i>(table), (__m512i)indices,
                                           load_as<__m512i>(table + kShorts));
  }
#endif
  alignas(64) uint32_t lanes[kWords];
  store(lanes, indices);
  for (uint32_t& lane : lanes) lane = static_cast<uint16_t>(table[lane]);
  return load(lanes);
}

// Rounded towards zero. Each lane must be a number within the range of the result.
TDNET_INLINE Ints truncated(Floats lanes) {
#ifdef __wasm_relaxed_simd__
  return (Ints)wasm_i32x4_relaxed_trunc_f32x4((v128_t)lanes);
#else
  return __builtin_convertvector(lanes, Ints);
#endif
}

TDNET_INLINE Floats magnitude(Floats lanes) {
#ifdef __wasm_simd128__
  return (Floats)wasm_f32x4_abs((v128_t)lanes);
#else
  return (Floats)((Ints)lanes & INT32_MAX);
#endif
}

TDNET_INLINE Floats square_root(Floats lanes) {
#if TDNET_VECTOR_BYTES == 64
  return _mm512_maskz_sqrt_ps(0xFFFF, lanes);
#elif TDNET_VECTOR_BYTES == 32
  return _mm256_sqrt_ps(lanes);
#elif defined(__wasm_simd128__)
  return (Floats)wasm_f32x4_sqrt((v128_t)lanes);
#elif defined(__SSE2__)
  return _mm_sqrt_ps(lanes);
#elif defined(__aarch64__)
  return (Floats)vsqrtq_f32((float32x4_t)lanes);
#else
  for (int i = 0; i < kWords; ++i) lanes[i] = std::sqrt(lanes[i]);
  return lanes;
#endif
}

// Good to 14 bits.
TDNET_INLINE Floats rough_quotient(Floats dividend, Floats divisor) {
#if TDNET_VECTOR_BYTES == 64
  return dividend * _mm512_maskz_rcp14_ps(0xFFFF, divisor);
#else
  return dividend / divisor;
#endif
}

// Bit i is set if lane i is above `limit`.
TDNET_INLINE uint32_t lanes_above(Floats lanes, float limit) {
#if TDNET_VECTOR_BYTES == 64
  return _mm512_cmp_ps_mask(lanes, limit - Floats{}, _CMP_GT_OQ);
#elif TDNET_VECTOR_BYTES == 32
  return static_cast<uint32_t>(_mm256_movemask_ps((Floats)(lanes > limit)));
#else
  const Ints bits = (lanes > limit) & Ints{1, 2, 4, 8};
  return static_cast<uint32_t>(bits[0] | bits[1] | bits[2] | bits[3]);
#endif
}

}  // namespace tdnet::TDNET_SET
