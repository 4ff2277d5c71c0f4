// The 8-bit linear layer for AVX2.
#define SEMICRF_ISA int8_avx2
#define SEMICRF_VECTOR_BYTES 32
#include "linear.h"
