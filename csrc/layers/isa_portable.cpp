// The kernels for 128-bit vectors: SSE2 or NEON.
#define SEMICRF_ISA layers_portable
#define SEMICRF_VECTOR_BYTES 16
#include "build.h"
