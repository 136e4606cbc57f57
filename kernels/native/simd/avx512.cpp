#ifdef __x86_64__
#define TDNET_SET avx512
#define TDNET_VECTOR_BYTES 64
#define TDNET_FEATURES "avx2,fma,bmi,bmi2,avx512f,avx512bw,avx512dq,avx512vl"
#include "kernels_of_set.h"
#endif
