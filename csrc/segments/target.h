// A given tiling, and its score.
//
// Its `ends` hold (frames - 1) * labels + label on each segment's last frame, and -1 elsewhere.
#pragma once

#include "rows.h"

namespace semicrf::SEMICRF_ISA {

struct Segment {
  int64_t onset;
  int64_t offset;
  int64_t label;
  int64_t previous;  // the label before it, or -1
  int64_t row;       // of the durations or the spans
  int64_t past;      // how many of its frames lie past the K-th
};

// Returns the last label, or -1 if the item has no segment.
template <class Visit>
SEMICRF_INLINE int64_t for_each_segment(const SemicrfSegmentProblem& problem, int64_t item,
                                        const int32_t* ends, Visit visit) {
  const int32_t labels = problem.labels;
  const int64_t length = problem.lengths[item];
  int64_t previous = -1;
  for (int64_t offset = 0; offset < length; ++offset) {
    const int32_t code = ends[item * problem.frames + offset];
    if (code < 0) continue;
    const int64_t extra = code < labels ? 0 : code / labels;
    const int64_t label = code - extra * labels;
    const int64_t row = lesser(extra, problem.durations - 1);
    visit(Segment{offset - extra, offset, label, previous, row, extra - row});
    previous = label;
  }
  return previous;
}

// One item's scores, one at a time. A score that was not given is 0.
template <class Real>
struct ItemScores {
  const SemicrfSegmentProblem& problem;
  int64_t item;

  SEMICRF_INLINE double at(const SemicrfArray& array, int64_t row, int64_t label) const {
    return array.data ? row_of<Real>(array, item, row)[label] : 0;
  }

  double span(int64_t onset, int64_t n, int64_t label) const {
    double value = 0;
    with_dtype<BFloat16, Float16>(problem.dtype, [&](auto kind) {
      const auto* row = row_of<decltype(kind)>(problem.spans, item, onset);
      value = gather(row + n * problem.spans.stride[2] + label, 1, 1)[0];
      return 0;
    });
    return value;
  }

  // The span's score, or else the duration's.
  SEMICRF_INLINE double of_length(int64_t onset, int64_t n, int64_t label) const {
    return problem.spans.data ? span(onset, n, label) : at(problem.duration, n, label);
  }

  // With `previous` as -1, the initial score.
  SEMICRF_INLINE double of_step(int64_t previous, int64_t label) const {
    return previous < 0 ? at(problem.initial, 0, label) : at(problem.transition, previous, label);
  }
};

template <class Real>
class TargetScore {
 public:
  TargetScore(const SemicrfSegmentProblem& problem, const int32_t* ends, double* results)
      : problem_(problem), ends_(ends), results_(results) {}

  void run(int64_t item) const {
    const ItemScores<Real> scores = {problem_, item};
    double total = 0;
    const int64_t last = for_each_segment(problem_, item, ends_, [&](const Segment& segment) {
      const int64_t label = segment.label;
      double own = scores.of_step(segment.previous, label);
      own += scores.of_length(segment.onset, segment.row, label);
      own += scores.at(problem_.onset, segment.onset, label);
      own += scores.at(problem_.offset, segment.offset, label);
      for (int64_t frame = segment.onset; frame <= segment.offset; ++frame) {
        own += scores.at(problem_.emission, frame, label);
      }
      if (segment.past) own += segment.past * scores.at(problem_.tail, 0, label);
      total += own;
    });
    if (last >= 0) total += scores.at(problem_.final, 0, last);
    results_[item] = last < 0 && problem_.lengths[item] > 0 ? kImpossible : total;
  }

 private:
  const SemicrfSegmentProblem& problem_;
  const int32_t* const ends_;
  double* const results_;
};

}  // namespace semicrf::SEMICRF_ISA
