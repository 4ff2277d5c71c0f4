// The C interface of the network's kernels: an axial block, a convolution, and a group norm.
//
// semicrf_kernels/layers validates every size and stride, and mirrors these structs. All values are
// float32. A gradient's memory comes uninitialised, unless its comment says otherwise.
#pragma once

#include "../semicrf.h"

// Each build of the kernels. A processor runs some of them.
enum {
  SEMICRF_LAYERS_PORTABLE,
  SEMICRF_LAYERS_AVX2,
  SEMICRF_LAYERS_AVX_VNNI,
  SEMICRF_LAYERS_AVX512,
  SEMICRF_LAYERS_AVX512_VNNI,
  SEMICRF_LAYERS_BUILDS,
};

// How the products with weights are computed.
struct SemicrfProducts {
  int32_t build;
  int32_t is_int16;  // whether both factors are rounded to 16-bit integers
};

// A linear map, or its gradient.
struct SemicrfLinear {
  float* weight;  // [outputs, inputs]
  float* bias;    // [outputs], or null
};

struct SemicrfBlockWeights {
  SemicrfLinear query;
  SemicrfLinear key_value;
  SemicrfLinear mix;
  SemicrfLinear expand;
  SemicrfLinear contract;
};

// With norm as the RMS norm without a gain:
//
//   middle = input + mix(attention(query(norm(input)), key_value(memory)))
//   output = middle + contract(gelu(expand(norm(middle))))
//
// Each array is [batch, sequences, queries or keys, width], and its last axis is contiguous.
struct SemicrfBlock {
  SemicrfProducts products;
  int64_t batch, sequences, queries, keys, width, heads, hidden;
  float epsilon;  // of the norms
  SemicrfArray input;
  SemicrfArray memory;  // null if the input attends to itself
  SemicrfBlockWeights weights;
  // Forward fills these for backward, which computes again those that are null. Each has this
  // many values for a sequence. The second is null if the first is.
  float* saved_attention;  // (3 * queries + 2 * keys) * width
  float* saved_hidden;     // queries * hidden
};

struct SemicrfBlockGradients {
  SemicrfArray output;  // given
  SemicrfArray input;
  SemicrfArray memory;  // null if the memory is
  SemicrfBlockWeights weights;
};

// A convolution of images [batch, rows, columns, channels], whose last two axes are contiguous.
// Where a window reaches past the input, it finds zeros. A linear layer is one with a size of 1.
struct SemicrfConvolution {
  SemicrfProducts products;
  int64_t batch, input_rows, input_columns, inputs, output_rows, output_columns, outputs;
  int64_t size;                       // of the square window
  int64_t row_stride, column_stride;  // from one window to the next
  int64_t top, left;                  // how far the first window begins before the input
  const float* input;                 // contiguous
  SemicrfLinear weights;              // the weight is [outputs, size, size, inputs]
};

// gelu(weight * norm(input) + bias), where each group of channels is normalised over an image.
struct SemicrfGroupNorm {
  SemicrfProducts products;  // for its build alone
  int64_t batch, positions, channels, groups;
  float epsilon;
  const float* input;     // [batch, positions, channels], contiguous
  SemicrfLinear weights;  // [channels] each
  float* moments;         // [batch, 2, channels], which forward fills for backward
};

// Those of a convolution or of a group norm. All are contiguous.
struct SemicrfLayerGradients {
  const float* output;    // given
  float* input;           // a convolution's comes as zeros, and is null if it is not wanted
  SemicrfLinear weights;  // a group norm's come as zeros
};

SEMICRF_API int semicrf_layers_runs(int32_t build);
SEMICRF_API int semicrf_block_forward(const SemicrfContext*, const SemicrfBlock*,
                                      const SemicrfArray* output);
SEMICRF_API int semicrf_block_backward(const SemicrfContext*, const SemicrfBlock*,
                                       const SemicrfBlockGradients*);
SEMICRF_API int semicrf_convolution_forward(const SemicrfContext*, const SemicrfConvolution*,
                                            float* output);
SEMICRF_API int semicrf_convolution_backward(const SemicrfContext*, const SemicrfConvolution*,
                                             const SemicrfLayerGradients*);
SEMICRF_API int semicrf_group_norm_forward(const SemicrfContext*, const SemicrfGroupNorm*,
                                           float* output);
SEMICRF_API int semicrf_group_norm_backward(const SemicrfContext*, const SemicrfGroupNorm*,
                                            const SemicrfLayerGradients*);
