// The linear layer and attention for AVX2 with VNNI.
//
// setup.py defines SEMICRF_HAS_AVX_VNNI if the assembler knows those instructions.
#include "kernels.h"

#ifdef SEMICRF_HAS_AVX_VNNI
#define SEMICRF_ISA int8_avx_vnni
#define SEMICRF_VECTOR_BYTES 32
#define SEMICRF_DOT_PRODUCTS
#include "attention.h"
#include "linear.h"
#endif
