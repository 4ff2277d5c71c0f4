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
                            const SemicrfSegmentState* state, int32_t kind) {
  return kernels(context).forward(*context, *problem, *state, kind);
}

int semicrf_segment_reverse(const SemicrfContext* context, const SemicrfSegmentProblem* problem,
                            const SemicrfSegmentState* state, const SemicrfSegmentCounts* counts) {
  return kernels(context).reverse(*context, *problem, *state, *counts);
}

int semicrf_segment_trace(const SemicrfContext* context, const SemicrfSegmentProblem* problem,
                          const SemicrfSegmentState* state, const double* uniform, int32_t* ends) {
  return kernels(context).trace(*context, *problem, *state, uniform, ends);
}

int semicrf_segment_score(const SemicrfContext* context, const SemicrfSegmentProblem* problem,
                          const int32_t* ends, double* scores) {
  return kernels(context).score(*context, *problem, ends, scores);
}
