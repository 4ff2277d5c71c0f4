// The linear layer and attention for Arm's dot-product instructions.
#ifdef __aarch64__
#define SEMICRF_ISA int8_arm_dot
#define SEMICRF_VECTOR_BYTES 16
#define SEMICRF_DOT_PRODUCTS
#include "attention.h"
#include "linear.h"
#endif
