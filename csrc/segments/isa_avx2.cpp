// The labelled-segment kernels for AVX2 with FMA.
#define SEMICRF_ISA segments_avx2
#define SEMICRF_VECTOR_BYTES 32
#include "driver.h"
