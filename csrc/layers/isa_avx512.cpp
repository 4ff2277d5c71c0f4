// The kernels for AVX-512.
#define SEMICRF_ISA layers_avx512
#define SEMICRF_VECTOR_BYTES 64
#include "build.h"
