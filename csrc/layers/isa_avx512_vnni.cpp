// The linear layer and attention for AVX-512 with VNNI.
#define SEMICRF_ISA int8_avx512_vnni
#define SEMICRF_VECTOR_BYTES 64
#define SEMICRF_DOT_PRODUCTS
#include "attention.h"
#include "linear.h"
