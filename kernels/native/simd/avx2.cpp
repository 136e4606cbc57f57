#ifdef __x86_64__
#define TDNET_SET avx2
#define TDNET_VECTOR_BYTES 32
#define TDNET_FEATURES "avx2,fma,bmi,bmi2"
#include "kernels_of_set.h"
#endif
