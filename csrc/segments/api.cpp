// The labelled-segment exports: each call goes to the build for the chosen instruction set.
#include "kernels.h"

namespace {

const semicrf::SegmentKernels& kernels([[maybe_unused]] const SemicrfContext* context) {
#ifdef SEMICRF_X86
  if (context->isa == SEMICRF_AVX512) return semicrf::segments_avx512::kSegmentKernels;
  if (context->isa == SEMICRF_AVX2) return semicrf::segments_avx2::kSegmentKernels;
#endif
  return semicrf::segments_portable::kSegmentKernels;
}

}  // namespace

int semicrf_segment_forward(const SemicrfContext* context, const SemicrfSegmentProblem* problem,
                            const SemicrfSegmentState* state, int32_t best) {
  return kernels(context).forward(*context, *problem, *state, best);
}

int semicrf_segment_reverse(const SemicrfContext* context, const SemicrfSegmentProblem* problem,
                            const SemicrfSegmentState* state,
                            const SemicrfSegmentMarginals* marginals) {
  return kernels(context).reverse(*context, *problem, *state, *marginals);
}

int semicrf_segment_trace(const SemicrfContext* context, const SemicrfSegmentProblem* problem,
                          const SemicrfSegmentState* state, const double* uniform, int32_t* ends) {
  return kernels(context).trace(*context, *problem, *state, uniform, ends);
}
