// The interval exports: each call goes to the build for the chosen instruction set.
#include "../../simd/processor.h"
#include "../path.h"
#include "kernels.h"

namespace {

const semicrf::Kernels& kernels([[maybe_unused]] const SemicrfContext* context) {
  using namespace semicrf;
  return SEMICRF_BUILD_FOR(context->isa, portable::kKernels, avx2::kKernels, avx512::kKernels);
}

}  // namespace

int semicrf_log_sweep(const SemicrfContext* context, const SemicrfProblem* problem,
                      const SemicrfLogSweep* sweep) {
  return kernels(context).log_sweep(*context, *problem, *sweep);
}

int semicrf_max_sweep(const SemicrfContext* context, const SemicrfProblem* problem,
                      const SemicrfMaxSweep* sweep) {
  return kernels(context).max_sweep(*context, *problem, *sweep);
}

int semicrf_reverse_sweep(const SemicrfContext* context, const SemicrfProblem* problem,
                          const SemicrfReverseSweep* sweep) {
  return kernels(context).reverse_sweep(*context, *problem, *sweep);
}

int semicrf_trace(const SemicrfContext*, const SemicrfTrace* trace) {
  for (int64_t track = 0; track < trace->tracks; ++track) semicrf::trace_track(*trace, track);
  return SEMICRF_OK;
}
