// Chooses each item's sweep, and shares the items out among the threads. One thread does a whole
// item, so its bits are the same for any number of them.
#pragma once

#include "../simd/threads.h"
#include "alignment_reverse.h"
#include "forward.h"
#include "kernels.h"
#include "probabilities.h"
#include "reverse.h"
#include "trace.h"

namespace semicrf::SEMICRF_ISA {

// In products where that is wanted and possible, and otherwise in logarithms.
template <class Real>
class Forward {
 public:
  Forward(const SemicrfSegmentProblem& problem, const SemicrfSegmentState& state, int kind)
      : problem_(problem),
        state_(state),
        in_products_(problem, state,
                     kind == SEMICRF_SEGMENT_SUM_FOR_COUNTS && suits_probabilities(problem)),
        in_logs_(problem, state, kind == SEMICRF_SEGMENT_BEST) {}

  void run(int64_t item) {
    state_.is_scaled[item] = in_products_.run(item);
    if (!state_.is_scaled[item]) in_logs_.run(item);
    clear_padding(problem_, state_, item);
  }

 private:
  const SemicrfSegmentProblem& problem_;
  const SemicrfSegmentState& state_;
  ForwardProducts<Real> in_products_;
  ForwardSweep<Real> in_logs_;
};

template <class Real>
class Reverse {
 public:
  Reverse(const SemicrfSegmentProblem& problem, const SemicrfSegmentState& state,
          Counts<Real>& counts)
      : state_(state), in_products_(problem, state, counts), in_logs_(problem, state, counts) {}

  void run(int64_t item) { state_.is_scaled[item] ? in_products_.run(item) : in_logs_.run(item); }

 private:
  const SemicrfSegmentState& state_;
  ReverseProducts<Real> in_products_;
  ReverseSweep<Real> in_logs_;
};

// A reverse sweep, with the steps before and after it.
template <template <class> class Sweep>
struct Counted {
  template <class Real>
  class Items {
   public:
    Items(const SemicrfSegmentProblem& problem, const SemicrfSegmentState& state,
          const SemicrfSegmentCounts& results, SharedSums* sums)
        : problem_(problem),
          state_(state),
          sums_(*sums),
          counts_(problem, results),
          sweep_(problem, state, counts_) {}

    void run(int64_t item) {
      const SemicrfSegmentCounts& results = counts_.results;
      const double total = state_.total ? state_.total[item] : 0;
      const bool is_possible = total != kImpossible;
      const Real given = results.weights ? static_cast<const Real*>(results.weights)[item] : 1;
      counts_.start(item, total != total ? Real(total) : is_possible ? given : 1);
      const int64_t swept = state_.total && is_possible ? problem_.lengths[item] : 0;
      if (swept) sweep_.run(item);
      counts_.clear_frames_from(swept);
      if (results.target && is_possible) counts_.subtract_target(!swept);
      counts_.finish(sums_);
    }

   private:
    const SemicrfSegmentProblem& problem_;
    const SemicrfSegmentState& state_;
    SharedSums& sums_;
    Counts<Real> counts_;
    Sweep<Real> sweep_;
  };
};

template <template <class> class Sweep, class... Arguments>
int for_items(const SemicrfContext& context, const SemicrfSegmentProblem& problem,
              const Arguments&... arguments) {
  WorkQueue queue;
  const auto drain = [&](auto&& sweep) {
    for (int64_t item = queue.take(); item < problem.items; item = queue.take()) sweep.run(item);
  };
  return run_on_threads(context, lesser<int64_t>(context.threads, problem.items), [&] {
    if (problem.dtype == SEMICRF_FLOAT64) return drain(Sweep<double>(problem, arguments...));
    drain(Sweep<float>(problem, arguments...));
  });
}

static int forward(const SemicrfContext& context, const SemicrfSegmentProblem& problem,
                   const SemicrfSegmentState& state, int kind) {
  is_out_of_memory = false;
  const bool best = kind == SEMICRF_SEGMENT_BEST;
  if (problem.transcripts) return for_items<AlignmentTotal>(context, problem, state, best);
  if (best && problem.durations == 1 && is_small(problem)) {
    return for_items<BestChain>(context, problem, state);
  }
  return for_items<Forward>(context, problem, state, kind);
}

static int reverse(const SemicrfContext& context, const SemicrfSegmentProblem& problem,
                   const SemicrfSegmentState& state, const SemicrfSegmentCounts& results) {
  is_out_of_memory = false;
  SharedSums sums(problem, results, context.threads);
  const int status =
      problem.transcripts
          ? for_items<Counted<AlignmentReverse>::Items>(context, problem, state, results, &sums)
          : for_items<Counted<Reverse>::Items>(context, problem, state, results, &sums);
  if (status) return status;
  problem.dtype == SEMICRF_FLOAT64 ? sums.write<double>() : sums.write<float>();
  return SEMICRF_OK;
}

static int trace(const SemicrfContext& context, const SemicrfSegmentProblem& problem,
                 const SemicrfSegmentState& state, const double* uniform, int32_t* ends) {
  is_out_of_memory = false;
  if (problem.transcripts) return for_items<AlignmentTrace>(context, problem, ends);
  return for_items<Trace>(context, problem, state, uniform, ends);
}

static int score(const SemicrfContext& context, const SemicrfSegmentProblem& problem,
                 const int32_t* ends, double* scores) {
  is_out_of_memory = false;
  return for_items<TargetScore>(context, problem, ends, scores);
}

const SegmentKernels kSegmentKernels = {forward, reverse, trace, score};

}  // namespace semicrf::SEMICRF_ISA
