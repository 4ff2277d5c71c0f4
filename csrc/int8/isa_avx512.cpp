// The 8-bit linear layer for AVX-512.
#define SEMICRF_ISA int8_avx512
#define SEMICRF_VECTOR_BYTES 64
#include "linear.h"
