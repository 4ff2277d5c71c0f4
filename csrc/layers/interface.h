// The C interface of the transcriber's integer linear layer, and of the attention between two such
// layers. It is no part of the op's. semicrf_kernels/layers/integer.py prepares the weights and
// mirrors these structs.
//
// In 8 bits, rows of either side are cut into blocks of 32 integers, and a block into two groups of
// 16. No group's norm is over 181, so by Cauchy-Schwarz the product of two groups fits 16 bits. It
// can then be added up in 16-bit lanes that wrap on the way, which takes half the instructions of
// 32-bit sums. In 16 bits, a row's norm is at most 32,767 before it is rounded, and that of an
// output's weights 64,000. With up to a million inputs, their product then fits 32 bits.
#pragma once

#include "../semicrf.h"

// Each build of the kernel. A processor runs some of them.
enum {
  SEMICRF_INT8_PORTABLE,
  SEMICRF_INT8_ARM_DOT,
  SEMICRF_INT8_AVX2,
  SEMICRF_INT8_AVX_VNNI,
  SEMICRF_INT8_AVX512,
  SEMICRF_INT8_AVX512_VNNI,
};

// output = residual + gelu(bias + row's scale * scales * (row's integers @ weights))
struct SemicrfInt8Linear {
  int64_t rows, inputs, outputs, length;
  int32_t build;
  int32_t bits;      // 8 or 16
  int32_t rotation;  // the order of the Hadamard matrix: 4, 8, 16 or 32; or 1 for none
  int32_t with_gelu;
  float epsilon;  // if it is positive, each row is first divided by sqrt(its mean square + this)
  const float* input;     // [rows, inputs]
  const float* residual;  // [rows, outputs], or null
  float* output;          // [rows, outputs]
  // From here on, inputs and outputs are padded to multiples of 32.
  // In 8 bits, [outputs / 16, inputs / 32, 9, 16] words. Word n < 8 of a block has its weights n,
  // 8 + n, 16 + n and 24 + n. Word 8 has -128 times the sum of each of its two groups, modulo 2^16.
  // In 16 bits, [outputs / 16, inputs / 16, 8, 16] words. Word n has the weights n and 8 + n.
  const int32_t* weights;
  const float *scales, *bias;
  // The rest are null in 16 bits.
  const float* signs;      // [inputs], by which a row is multiplied before the rotation
  const int32_t* offsets;  // [outputs]: -128 times the sum of all of an output's weights
  // Null, or the weights as given, [outputs / 16, inputs, 16]. Each `length` rows are then centred.
  const float* exact;
};

// Each token has `heads` runs of `width` values.
struct SemicrfInt8Attention {
  int64_t sequences, queries, keys, heads, width;
  int32_t build;
  const float* query;      // [sequences, queries, heads, width]
  const float* key_value;  // [sequences, keys, 2, heads, width]
  float* output;           // like `query`
};

SEMICRF_API int semicrf_int8_runs(int32_t build);
SEMICRF_API int semicrf_int8_linear(const SemicrfContext*, const SemicrfInt8Linear*);
SEMICRF_API int semicrf_int8_attention(const SemicrfContext*, const SemicrfInt8Attention*);
