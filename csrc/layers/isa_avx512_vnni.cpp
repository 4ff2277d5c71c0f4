// The kernels for AVX-512 with VNNI.
#define SEMICRF_ISA layers_avx512_vnni
#define SEMICRF_VECTOR_BYTES 64
#define SEMICRF_VNNI
#include "build.h"
