// The best tiling's forward sweep for a linear chain (K = 1) of few labels. It leaves the state
// that forward.h would, without that sweep's window.
#pragma once

#include "small_matrix.h"

namespace semicrf::SEMICRF_ISA {

// Whether the scores are emissions and tables alone, for few labels.
inline bool is_small(const SemicrfSegmentProblem& problem) {
  const bool has_more = problem.onset.data || problem.offset.data || problem.tail.data;
  return problem.emission.data && !has_more && problem.labels <= kFewLabels;
}

template <class Real>
class BestChain {
 public:
  BestChain(const SemicrfSegmentProblem& problem, const SemicrfSegmentState& state)
      : problem_(problem),
        state_(state),
        labels_(problem.labels),
        transition_(labels_),
        duration_(1, padded_width<Real>(labels_)),
        entry_(1, padded_width<Real>(labels_)),
        closing_(1, padded_width<Real>(labels_)) {}

  void run(int64_t item) {
    read_tables(item);
    const int64_t length = problem_.lengths[item];
    for (int64_t frame = 0; frame < length; ++frame) {
      if (frame > 0) transition_.multiply(entry_.data(), closing_.data());
      const Real* emission = row_of<Real>(problem_.emission, item, frame);
      const int64_t place = (item * problem_.frames + frame) * labels_;
      for (int64_t c = 0; c < labels_; c += kDoubles) {
        const int64_t left = labels_ - c;
        const Doubles entry = load(entry_.data() + c);
        const Doubles closing =
            entry + load(duration_.data() + c) + load_doubles(emission + c, left);
        store(closing_.data() + c, closing);
        store_first(state_.entry + place + c, left, entry);
        store_first(state_.closing + place + c, left, closing);
      }
    }
    const Real* final = row_of<Real>(problem_.final, item);
    double best = kImpossible;
    for (int64_t c = 0; c < labels_; ++c) best = greater(closing_[0][c] + final[c], best);
    state_.total[item] = length > 0 ? best : 0;
    state_.is_scaled[item] = false;
    clear_padding(problem_, state_, item);
  }

 private:
  void read_tables(int64_t item) {
    read_row(entry_.data(), row_of<Real>(problem_.initial, item), labels_);
    read_row(duration_.data(), row_of<Real>(problem_.duration, item), labels_);
    if (item_ >= 0 && problem_.transition.stride[0] == 0) return;  // the items share it
    item_ = item;
    for (int64_t p = 0; p < labels_; ++p) {
      const Real* row = row_of<Real>(problem_.transition, item, p);
      for (int64_t c = 0; c < labels_; ++c) transition_[p][c] = row[c];
    }
  }

  const SemicrfSegmentProblem& problem_;
  const SemicrfSegmentState& state_;
  const int64_t labels_;
  const SmallMatrix<BestOfSums> transition_;
  const Rows<double> duration_, entry_, closing_;
  int64_t item_ = -1;  // whose transitions are held
};

}  // namespace semicrf::SEMICRF_ISA
