// Shares the items out among the threads. One thread does a whole item, so its bits are the same
// for any number of them.
#pragma once

#include "../simd/threads.h"
#include "forward.h"
#include "kernels.h"
#include "reverse.h"
#include "trace.h"

namespace semicrf::SEMICRF_ISA {

template <template <class> class Sweep, class... Arguments>
int for_items(const SemicrfContext& context, const SemicrfSegmentProblem& problem,
              const Arguments&... arguments) {
  WorkQueue queue;
  const auto drain = [&](auto&& sweep) {
    for (int64_t item = queue.take(); item < problem.items; item = queue.take()) sweep.run(item);
  };
  is_out_of_memory = false;
  return run_on_threads(context, lesser<int64_t>(context.threads, problem.items), [&] {
    if (problem.dtype == SEMICRF_FLOAT64) return drain(Sweep<double>(problem, arguments...));
    drain(Sweep<float>(problem, arguments...));
  });
}

static int forward(const SemicrfContext& context, const SemicrfSegmentProblem& problem,
                   const SemicrfSegmentState& state, bool best) {
  return for_items<ForwardSweep>(context, problem, state, best);
}

static int reverse(const SemicrfContext& context, const SemicrfSegmentProblem& problem,
                   const SemicrfSegmentState& state, const SemicrfSegmentMarginals& marginals) {
  return for_items<ReverseSweep>(context, problem, state, marginals);
}

static int trace(const SemicrfContext& context, const SemicrfSegmentProblem& problem,
                 const SemicrfSegmentState& state, const double* uniform, int32_t* ends) {
  return for_items<Trace>(context, problem, state, uniform, ends);
}

const SegmentKernels kSegmentKernels = {forward, reverse, trace};

}  // namespace semicrf::SEMICRF_ISA
