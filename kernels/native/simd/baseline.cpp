// Whatever the compiler's target always has: SSE2, NEON or WebAssembly's SIMD.
#define TDNET_SET baseline
#define TDNET_VECTOR_BYTES 16
#include "kernels_of_set.h"
