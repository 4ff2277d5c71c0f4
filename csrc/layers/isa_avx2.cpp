// The linear layer and attention for AVX2.
#define SEMICRF_ISA int8_avx2
#define SEMICRF_VECTOR_BYTES 32
#include "attention.h"
#include "linear.h"
