// Segments of more than K frames. With full[t] for the score of the segment of K frames that ends
// on frame t, the longer ones that end there have this logsumexp, from t = K on:
//
//   longer[t] = logaddexp(full[t - 1], longer[t - 1]) + emission[t] + tail
//
// One segment may take this step a million times, so all of it is in double precision.
#pragma once

#include "window.h"

namespace semicrf::SEMICRF_ISA {

template <class Real>
class ForwardTail {
 public:
  ForwardTail(const SemicrfSegmentProblem& problem, const SegmentWindow<Real>& window, bool best)
      : problem_(problem),
        window_(window),
        is_best_(best),
        tail_(1, window.width),
        longer_(1, window.width),
        reached_(1, window.width) {}

  void start(int64_t item) {
    read_row(tail_.data(), row_of<Real>(problem_.tail, item), problem_.labels);
    longer_.clear();
  }

  // Adds the longer segments to `closing`. Returns their row, which is 0 before frame K.
  const double* include(double* closing, int64_t frame) {
    for (int64_t c = 0; c < window_.width && frame + 1 >= problem_.durations; c += kDoubles) {
      Doubles reached = window_.longest(c);
      if (frame >= problem_.durations) {
        const Doubles step = load(window_.emission(frame) + c) + load(tail_.data() + c);
        const Doubles longer = load(reached_.data() + c) + step;
        store(longer_.data() + c, longer);
        store(closing + c, either(load(closing + c), longer, is_best_));
        reached = either(reached, longer, is_best_);
      }
      store(reached_.data() + c, reached);
    }
    return longer_.data();
  }

 private:
  const SemicrfSegmentProblem& problem_;
  const SegmentWindow<Real>& window_;
  const bool is_best_;
  Rows<double> tail_, longer_;
  Rows<double> reached_;  // the segments of at least K frames that end on the last frame
};

// After `step`, each of its public rows holds probabilities for that frame.
template <class Real>
class ReverseTail {
 public:
  ReverseTail(const SemicrfSegmentProblem& problem, const SegmentWindow<Real>& window)
      : past(1, window.width),
        full(1, window.width),
        within(1, window.width),
        problem_(problem),
        window_(window),
        longer_(1, window.width) {}

  Rows<double> past;    // the frame lies past the K-th of its segment
  Rows<double> full;    // it is the K-th of a longer segment
  Rows<double> within;  // a segment of at most K frames ends on it

  // `longer` is the frame's row of the state. Returns the entropy of the choices.
  double step(int64_t frame, const double* longer, const double* closing, const Real* ending) {
    const bool has_longer = frame >= problem_.durations;
    const bool has_full = frame + 1 >= problem_.durations;
    read_row(longer_.data(), longer, problem_.labels);
    Doubles entropy = {};
    const auto share = [&](Doubles mass, Doubles score, Doubles total) {
      const Doubles log_share = score - base_of(total);
      const Doubles probability = mass == 0 ? mass : mass * exp_flushed<double>(log_share);
      entropy += surprise<double>(probability, log_share);
      return flushed<double>(probability);
    };
    for (int64_t c = 0; c < window_.width; c += kDoubles) {
      const Doubles of_longer = has_longer ? load(longer_.data() + c) : splat(kImpossible);
      const Doubles of_full = has_full ? window_.longest(c) : splat(kImpossible);
      const Doubles reached = either(of_full, of_longer, false);
      const Doubles going_on = load(past.data() + c);
      const Doubles mass = load_wide(ending + c);
      const Doubles ends_longer = share(mass, of_longer, load(closing + c));
      store(full.data() + c, share(going_on, of_full, reached));
      store(past.data() + c, share(going_on, of_longer, reached) + ends_longer);
      store(within.data() + c, flushed<double>(mass - ends_longer));
    }
    return sum_lanes<double>(entropy);
  }

 private:
  const SemicrfSegmentProblem& problem_;
  const SegmentWindow<Real>& window_;
  Rows<double> longer_;
};

}  // namespace semicrf::SEMICRF_ISA
