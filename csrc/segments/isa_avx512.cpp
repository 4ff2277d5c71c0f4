// The labelled-segment kernels for AVX-512.
#define SEMICRF_ISA segments_avx512
#define SEMICRF_VECTOR_BYTES 64
#include "driver.h"
