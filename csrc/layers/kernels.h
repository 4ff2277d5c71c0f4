// The table of kernels that each build fills.
#pragma once

#include "interface.h"

namespace semicrf {

struct LayerKernels {
  int (*block_forward)(const SemicrfContext&, const SemicrfBlock&, const SemicrfArray&);
  int (*block_backward)(const SemicrfContext&, const SemicrfBlock&, const SemicrfBlockGradients&);
  int (*convolution_forward)(const SemicrfContext&, const SemicrfConvolution&, float*);
  int (*convolution_backward)(const SemicrfContext&, const SemicrfConvolution&,
                              const SemicrfLayerGradients&);
  int (*group_norm_forward)(const SemicrfContext&, const SemicrfGroupNorm&, float*);
  int (*group_norm_backward)(const SemicrfContext&, const SemicrfGroupNorm&,
                             const SemicrfLayerGradients&);
};

}  // namespace semicrf

// Each build has a table for float32, and one for int16.
#define SEMICRF_LAYERS_BUILD(name)       \
  namespace semicrf::name {              \
  extern const LayerKernels kKernels[2]; \
  }

SEMICRF_LAYERS_BUILD(layers_portable)
SEMICRF_LAYERS_BUILD(layers_avx2)
SEMICRF_LAYERS_BUILD(layers_avx_vnni)
SEMICRF_LAYERS_BUILD(layers_avx512)
SEMICRF_LAYERS_BUILD(layers_avx512_vnni)
