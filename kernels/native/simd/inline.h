#pragma once

// For the inner loops' helpers: a call would take a coder or a vector out of its registers.
// Under a sanitizer, so much inlining would only make the build take minutes.
#ifdef __SANITIZE_ADDRESS__
#define TDNET_INLINE inline
#else
#define TDNET_INLINE inline __attribute__((always_inline))
#endif
