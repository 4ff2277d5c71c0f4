// This folder's exports: which builds this processor runs, and the call of a kernel.
#include "../simd/processor.h"
#include "kernels.h"

namespace {

using namespace semicrf;

// The builds that this processor cannot run stay null.
const struct Builds {
  const LayerKernels* at[SEMICRF_LAYERS_BUILDS] = {};

  Builds() {
    at[SEMICRF_LAYERS_PORTABLE] = layers_portable::kKernels;
#ifdef SEMICRF_X86
    const Processor processor = detect_processor();
    if (processor.isa >= SEMICRF_AVX2) at[SEMICRF_LAYERS_AVX2] = layers_avx2::kKernels;
    if (processor.isa >= SEMICRF_AVX512) at[SEMICRF_LAYERS_AVX512] = layers_avx512::kKernels;
    if (processor.has_avx512_vnni) at[SEMICRF_LAYERS_AVX512_VNNI] = layers_avx512_vnni::kKernels;
#ifdef SEMICRF_HAS_AVX_VNNI
    if (processor.has_avx_vnni) at[SEMICRF_LAYERS_AVX_VNNI] = layers_avx_vnni::kKernels;
#endif
#endif
  }
} kBuilds;

const LayerKernels& kernels_for(SemicrfProducts products) {
  return kBuilds.at[products.build][products.is_int16];
}

}  // namespace

int semicrf_layers_runs(int32_t build) { return kBuilds.at[build] != nullptr; }

int semicrf_block_forward(const SemicrfContext* context, const SemicrfBlock* block,
                          const SemicrfArray* output) {
  return kernels_for(block->products).block_forward(*context, *block, *output);
}

int semicrf_block_backward(const SemicrfContext* context, const SemicrfBlock* block,
                           const SemicrfBlockGradients* gradients) {
  return kernels_for(block->products).block_backward(*context, *block, *gradients);
}

int semicrf_convolution_forward(const SemicrfContext* context, const SemicrfConvolution* layer,
                                float* output) {
  return kernels_for(layer->products).convolution_forward(*context, *layer, output);
}

int semicrf_convolution_backward(const SemicrfContext* context, const SemicrfConvolution* layer,
                                 const SemicrfLayerGradients* gradients) {
  return kernels_for(layer->products).convolution_backward(*context, *layer, *gradients);
}

int semicrf_group_norm_forward(const SemicrfContext* context, const SemicrfGroupNorm* norm,
                               float* output) {
  return kernels_for(norm->products).group_norm_forward(*context, *norm, output);
}

int semicrf_group_norm_backward(const SemicrfContext* context, const SemicrfGroupNorm* norm,
                                const SemicrfLayerGradients* gradients) {
  return kernels_for(norm->products).group_norm_backward(*context, *norm, *gradients);
}
