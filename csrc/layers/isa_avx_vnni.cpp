// The kernels for AVX2 with VNNI.
//
// setup.py defines SEMICRF_HAS_AVX_VNNI if the assembler knows those instructions.
#include "kernels.h"

#ifdef SEMICRF_HAS_AVX_VNNI
#define SEMICRF_ISA layers_avx_vnni
#define SEMICRF_VECTOR_BYTES 32
#define SEMICRF_VNNI
#include "build.h"
#endif
