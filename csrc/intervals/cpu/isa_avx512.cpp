// The kernels for AVX-512.
#define SEMICRF_ISA avx512
#define SEMICRF_VECTOR_BYTES 64
#include "driver.h"
