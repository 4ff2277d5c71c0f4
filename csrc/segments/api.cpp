// The labelled-segment exports: each call goes to the build for the chosen instruction set.
#include "../simd/processor.h"
#include "kernels.h"

namespace {

const semicrf::SegmentKernels& kernels([[maybe_unused]] const SemicrfContext* context) {
  using namespace semicrf;
  return SEMICRF_BUILD_FOR(context->isa, segments_portable::kSegmentKernels,
                           segments_avx2::kSegmentKernels, segments_avx512::kSegmentKernels);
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
