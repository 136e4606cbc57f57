// The Kernels of one instruction set. Define these first:
//   TDNET_SET           its name, which becomes a namespace
//   TDNET_VECTOR_BYTES  16, 32 or 64
//   TDNET_FEATURES      what the compiler may use beyond its defaults, if anything
//
// The features hold only inside that namespace. With compiler flags in their place, the linker
// could pick a copy of some shared inline function that this processor cannot run. For the same
// reason, whatever the headers of the namespace need is included here, ahead of them.
#include <algorithm>
#include <cmath>
#include <cstring>
#include <memory>
#include <numeric>
#include <optional>
#include <type_traits>
#include <utility>

#include "../entropy/side_syntax.h"
#include "../entropy/symbol_model.h"
#include "kernels.h"

#if TDNET_VECTOR_BYTES > 16
#include <immintrin.h>
#elif defined(__SSE2__)
#include <emmintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#elif defined(__wasm_simd128__)
#include <wasm_simd128.h>
#endif

#define TDNET_QUOTE(...) #__VA_ARGS__
#define TDNET_TEXT(name) TDNET_QUOTE(name)
#define TDNET_PRAGMA(...) _Pragma(TDNET_QUOTE(__VA_ARGS__))
#define TDNET_EXPANDED_PRAGMA(...) TDNET_PRAGMA(__VA_ARGS__)

#if defined(TDNET_FEATURES) && defined(__clang__)
TDNET_EXPANDED_PRAGMA(clang attribute push(__attribute__((target(TDNET_FEATURES))),
                                           apply_to = function))
#elif defined(TDNET_FEATURES)
#pragma GCC push_options
TDNET_EXPANDED_PRAGMA(GCC target(TDNET_FEATURES))
#endif

#include "vectors.h"
// These build on the vectors.
#include "../entropy/context_model.h"
#include "../resize/bilinear.h"
#include "../synthesis/strip.h"
#include "../synthesis/tucker.h"
// These build on the synthesis.
#include "../deep/showing.h"
#include "../deep/values.h"
#include "../measure/ssimulacra2.h"

#if defined(TDNET_FEATURES) && defined(__clang__)
#pragma clang attribute pop
#elif defined(TDNET_FEATURES)
#pragma GCC pop_options
#endif

namespace tdnet::TDNET_SET {

const Kernels& kernels() {
  static constexpr Kernels kKernels{
      TDNET_TEXT(TDNET_SET),
#ifdef TDNET_DECODER_ONLY  // so that a browser need not load the encoder
      {nullptr, code_grid<Decoder>, nullptr, nullptr},
#else
      {code_grid<Encoder>, code_grid<Decoder>, code_grid<DryRun>, code_grid<Trace>},
#endif
      expand_core,
      synthesise_strip,
      preview_strip,
#ifdef TDNET_DECODER_ONLY
      nullptr,
      nullptr,
      nullptr,
      nullptr,
      nullptr,
#else
      resize,
      show,
      convert,
      to_xyb,
      compare_planes,
#endif
      multiply_flat_out};
  return kKernels;
}

}  // namespace tdnet::TDNET_SET
