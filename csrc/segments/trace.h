// Walks back from an item's last frame, choosing a label, then a length, then the label before.
//
// Each choice is the best one, or is drawn with a uniform number. The scores are worked out again
// for the segments that are met, so a forward sweep needs no pointers back.
#pragma once

#include "rows.h"

namespace semicrf::SEMICRF_ISA {

template <class Real>
class Trace {
 public:
  Trace(const SemicrfSegmentProblem& problem, const SemicrfSegmentState& state,
        const double* uniform, int32_t* ends)
      : problem_(problem),
        state_(state),
        uniform_(uniform),
        ends_(ends),
        scores_(greater(problem.durations, problem.labels)) {}

  void run(int64_t item) {
    if (state_.total[item] == kImpossible) return;
    item_ = item;
    int64_t label = -1;
    for (int64_t frame = problem_.lengths[item] - 1; frame >= 0;) {
      const int64_t place = item * problem_.frames + frame;
      score_labels(frame, label);
      label = choose(problem_.labels, 2 * place);
      const int64_t count = lesser(frame + 1, problem_.durations);
      score_lengths(frame, label, count);
      const int64_t n = choose(count, 2 * place + 1);
      ends_[place] = n * problem_.labels + label;
      frame -= n + 1;
    }
  }

 private:
  double term(const SemicrfArray& array, int64_t row, int64_t label) const {
    return array.data ? row_of<Real>(array, item_, row)[label] : 0;
  }

  double stored(const double* values, int64_t frame, int64_t label) const {
    return values[(item_ * problem_.frames + frame) * problem_.labels + label];
  }

  double span(int64_t onset, int64_t n, int64_t label) const {
    double value = 0;
    with_dtype<BFloat16, Float16>(problem_.dtype, [&](auto kind) {
      const auto* row = row_of<decltype(kind)>(problem_.spans, item_, onset);
      value = gather(row + n * problem_.spans.stride[2] + label, 1, 1)[0];
      return 0;
    });
    return value;
  }

  // Of the segment that ends on this frame. `next` is -1 after the last one.
  void score_labels(int64_t frame, int64_t next) {
    for (int64_t c = 0; c < problem_.labels; ++c) {
      const double closed = stored(state_.closing, frame, c) + term(problem_.offset, frame, c);
      const bool is_last = next < 0;
      scores_[c] =
          closed + (is_last ? term(problem_.final, 0, c) : term(problem_.transition, c, next));
    }
  }

  void score_lengths(int64_t frame, int64_t label, int64_t count) {
    double emitted = 0;
    for (int64_t n = 0; n < count; ++n) {
      const int64_t onset = frame - n;
      emitted += term(problem_.emission, onset, label);
      const double opened = stored(state_.entry, onset, label) + term(problem_.onset, onset, label);
      const double own =
          problem_.spans.data ? span(onset, n, label) : term(problem_.duration, n, label);
      scores_[n] = opened + own + emitted;
    }
  }

  // The first of the best, or a draw with the uniform number at this index.
  int64_t choose(int64_t count, int64_t index) {
    int64_t best = 0;
    for (int64_t n = 1; n < count; ++n) best = scores_[n] > scores_[best] ? n : best;
    if (!uniform_) return best;
    const double peak = scores_[best];
    double sum = 0;
    for (int64_t n = 0; n < count; ++n) {
      sum += exp(scores_[n] - peak);
      scores_[n] = sum;
    }
    for (int64_t n = 0; n < count; ++n) {
      if (scores_[n] > uniform_[index] * sum) return n;
    }
    return best;
  }

  const SemicrfSegmentProblem& problem_;
  const SemicrfSegmentState& state_;
  const double* uniform_;
  int32_t* ends_;
  Buffer<double> scores_;
  int64_t item_ = 0;
};

}  // namespace semicrf::SEMICRF_ISA
