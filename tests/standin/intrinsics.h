// CUDA's types and functions that concern one thread alone.
#pragma once

#include <math.h>

#include <cstdint>
#include <cstring>

#define STANDIN_VECTORS(name, Value)                                   \
  struct alignas(2 * sizeof(Value)) name##2 { Value x, y; };           \
  struct alignas(4 * sizeof(Value)) name##4 { Value x, y, z, w; };     \
  inline name##2 make_##name##2(Value x, Value y) { return {x, y}; }   \
  inline name##4 make_##name##4(Value x, Value y, Value z, Value w) { return {x, y, z, w}; }
STANDIN_VECTORS(int, int)
STANDIN_VECTORS(uint, unsigned)
STANDIN_VECTORS(float, float)

#define STANDIN_ORDER(Value)                                   \
  inline Value min(Value a, Value b) { return b < a ? b : a; } \
  inline Value max(Value a, Value b) { return a < b ? b : a; }
STANDIN_ORDER(int)
STANDIN_ORDER(unsigned)
STANDIN_ORDER(long long)

#define atomicAdd(address, value) __atomic_fetch_add(address, value, __ATOMIC_RELAXED)
#define __ldg(address) (*(address))
#define __popc __builtin_popcount
#define __ffs __builtin_ffs
#define __expf expf
#define __logf logf

inline int __clz(unsigned bits) { return bits ? __builtin_clz(bits) : 32; }
inline unsigned __umulhi(unsigned a, unsigned b) { return uint64_t{a} * b >> 32; }
inline float __fdividef(float a, float b) { return a / b; }
inline float __frcp_rn(float a) { return 1 / a; }
inline float __saturatef(float a) { return fminf(fmaxf(a, 0), 1); }
inline float rsqrtf(float a) { return 1 / sqrtf(a); }
inline unsigned __float_as_uint(float value) { return __builtin_bit_cast(unsigned, value); }
inline float __uint_as_float(unsigned bits) { return __builtin_bit_cast(float, bits); }

#define __isGlobal(address) true
#define __builtin_assume(condition)
