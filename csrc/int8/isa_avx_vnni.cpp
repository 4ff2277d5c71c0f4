// The 8-bit linear layer for AVX2 with VNNI.
#include "kernels.h"

#ifdef SEMICRF_HAS_AVX_VNNI
#define SEMICRF_ISA int8_avx_vnni
#define SEMICRF_VECTOR_BYTES 32
#define SEMICRF_DOT_PRODUCTS
#include "linear.h"
#endif
