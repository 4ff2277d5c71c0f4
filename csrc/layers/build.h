// One build of all kernels, for the instruction set that the including file names.
#pragma once

#include "block_backward.h"
#include "convolution.h"
#include "group_norm.h"
#include "kernels.h"

namespace semicrf::SEMICRF_ISA {

template <class Number>
constexpr LayerKernels kKernelsFor = {block_forward<Number>,       block_backward<Number>,
                                      convolution_forward<Number>, convolution_backward<Number>,
                                      group_norm_forward,          group_norm_backward};

const LayerKernels kKernels[2] = {kKernelsFor<Float32>, kKernelsFor<Int16>};

}  // namespace semicrf::SEMICRF_ISA
