// Each build of the linear layer and the attention.
#pragma once

#include "interface.h"

#define SEMICRF_INT8_BUILD(name)                                     \
  namespace semicrf::name {                                          \
  int linear(const SemicrfContext&, const SemicrfInt8Linear&);       \
  int attention(const SemicrfContext&, const SemicrfInt8Attention&); \
  }

SEMICRF_INT8_BUILD(int8_portable)
SEMICRF_INT8_BUILD(int8_arm_dot)
SEMICRF_INT8_BUILD(int8_avx2)
SEMICRF_INT8_BUILD(int8_avx_vnni)
SEMICRF_INT8_BUILD(int8_avx512)
SEMICRF_INT8_BUILD(int8_avx512_vnni)
