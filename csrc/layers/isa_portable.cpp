// The linear layer and attention for 128-bit vectors: SSE2 or NEON.
#define SEMICRF_ISA int8_portable
#define SEMICRF_VECTOR_BYTES 16
#include "attention.h"
#include "linear.h"
