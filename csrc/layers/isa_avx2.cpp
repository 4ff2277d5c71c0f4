// The kernels for AVX2.
#define SEMICRF_ISA layers_avx2
#define SEMICRF_VECTOR_BYTES 32
#include "build.h"
