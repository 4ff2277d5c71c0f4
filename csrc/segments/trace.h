// Walks back from an item's last frame, choosing a label, then a length, then the label before.
//
// Each choice is the best one, or is drawn with a uniform number. The scores are worked out again
// for the segments that are met, so a forward sweep needs no pointers back.
#pragma once

#include "target.h"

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
        scores_(greater(problem.durations + 1, problem.labels)) {}

  void run(int64_t item) {
    if (state_.total[item] == kImpossible) return;
    item_ = item;
    int64_t label = -1;
    for (int64_t frame = problem_.lengths[item] - 1; frame >= 0;) {
      const int64_t place = item * problem_.frames + frame;
      fetch_ahead(frame);
      score_labels(frame, label);
      label = choose(0, problem_.labels, 2 * place);
      const int64_t onset =
          problem_.durations == 1 && !problem_.tail.data ? frame : choose_onset(frame, label);
      ends_[place] = (frame - onset) * problem_.labels + label;
      frame = onset - 1;
    }
  }

 private:
  const double* stored(const double* values, int64_t frame) const {
    return values + (item_ * problem_.frames + frame) * problem_.labels;
  }

  // The processor does not foresee a walk backwards.
  void fetch_ahead(int64_t frame) const {
    constexpr int64_t kFramesAhead = 8;
    const int64_t labels = problem_.labels;
    for (int64_t c = 0; c < labels; c += os::kCacheLine / sizeof(double)) {
      prefetch(stored(state_.closing, frame) + c, -kFramesAhead * labels);
    }
  }

  // Of the segment that ends on this frame. `next` is -1 after the last one.
  void score_labels(int64_t frame, int64_t next) {
    const bool is_last = next < 0;
    const double* closing = stored(state_.closing, frame);
    const Real* offset =
        problem_.offset.data ? row_of<Real>(problem_.offset, item_, frame) : nullptr;
    const Real* following = is_last ? row_of<Real>(problem_.final, item_)
                                    : row_of<Real>(problem_.transition, item_) + next;
    const int64_t stride = is_last ? 1 : problem_.transition.stride[1];
    const int64_t labels = problem_.labels;
    double* scores = scores_.data();
    for (int64_t c = 0; c < labels; ++c) {
      scores[c] = (offset ? closing[c] + offset[c] : closing[c]) + following[c * stride];
    }
  }

  // With a tail, the choice K means a longer segment. The frame before is then its K-th, or is
  // past that too.
  int64_t choose_onset(int64_t frame, int64_t label) {
    for (int64_t first = 0;; first = problem_.durations - 1, --frame) {
      const int64_t count = score_lengths(frame, label);
      const int64_t n = choose(first, count, 2 * (item_ * problem_.frames + frame) + 1);
      if (n < problem_.durations) return frame - n;
    }
  }

  // Returns how many choices there are.
  int64_t score_lengths(int64_t frame, int64_t label) {
    const int64_t count = lesser(frame + 1, problem_.durations);
    if (problem_.emission.data && !problem_.onset.data) {
      score_plain_lengths(frame, label, count);
    } else {
      score_any_lengths(frame, label, count);
    }
    if (!problem_.tail.data || frame < problem_.durations) return count;
    scores_[count] = stored(state_.longer, frame)[label];
    return count + 1;
  }

  // As the next one, with no test in its loop.
  void score_plain_lengths(int64_t frame, int64_t label, int64_t count) {
    const Real* emission = row_of<Real>(problem_.emission, item_, frame) + label;
    const Real* duration = row_of<Real>(problem_.duration, item_) + label;
    const double* entry = stored(state_.entry, frame) + label;
    double* scores = scores_.data();
    double emitted = 0;
    for (int64_t n = 0; n < count; ++n) {
      emitted += emission[-n * problem_.emission.stride[1]];
      scores[n] = entry[-n * problem_.labels] + duration[n * problem_.duration.stride[1]] + emitted;
    }
  }

  void score_any_lengths(int64_t frame, int64_t label, int64_t count) {
    const ItemScores<Real> given = {problem_, item_};
    double emitted = 0;
    for (int64_t n = 0; n < count; ++n) {
      const int64_t onset = frame - n;
      emitted += given.at(problem_.emission, onset, label);
      const double opened =
          stored(state_.entry, onset)[label] + given.at(problem_.onset, onset, label);
      scores_[n] = opened + given.of_length(onset, n, label) + emitted;
    }
  }

  // The first of the best, or a draw with the uniform number at this index.
  int64_t choose(int64_t first, int64_t count, int64_t index) {
    int64_t best = first;
    double peak = scores_[first];
    for (int64_t n = first + 1; n < count; ++n) {
      const int64_t is_better = -int64_t(scores_[n] > peak);  // a branch could not be foreseen
      best = greater(best, n & is_better);
      peak = greater(scores_[n], peak);
    }
    if (!uniform_) return best;
    double sum = 0;
    for (int64_t n = first; n < count; ++n) {
      sum += exp(scores_[n] - peak);
      scores_[n] = sum;
    }
    for (int64_t n = first; n < count; ++n) {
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
