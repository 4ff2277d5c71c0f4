// The kernels for AVX2 with FMA.
#define SEMICRF_ISA avx2
#define SEMICRF_VECTOR_BYTES 32
#include "driver.h"
