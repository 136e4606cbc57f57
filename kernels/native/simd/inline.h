#pragma once

// For the inner loops' helpers: a call would take a coder or a vector out of its registers.
#define TDNET_INLINE inline __attribute__((always_inline))
