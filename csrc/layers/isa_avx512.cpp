// The linear layer and attention for AVX-512.
#define SEMICRF_ISA int8_avx512
#define SEMICRF_VECTOR_BYTES 64
#include "attention.h"
#include "linear.h"
