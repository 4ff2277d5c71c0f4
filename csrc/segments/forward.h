// The forward sweep of one item, with logsumexp or, for the best tiling, with max:
//
//   entry[0] = initial
//   closing[t] = logsumexp over n of score(t, n)       see window.h, scaled_window.h and tail.h
//   closed[t] = closing[t] + offset[t]
//   entry[t + 1] from closed[t]                        see transitions.h
//   total = logsumexp over the labels of closed[last] + final
#pragma once

#include "scaled_window.h"
#include "tail.h"
#include "transitions.h"
#include "window.h"

namespace semicrf::SEMICRF_ISA {

template <class Real>
class ForwardSweep {
  using Scores = Wide<Real>;

 public:
  ForwardSweep(const SemicrfSegmentProblem& problem, const SemicrfSegmentState& state, bool best)
      : problem_(problem),
        state_(state),
        is_best_(best),
        window_(problem),
        scaled_(problem, !best),
        tail_(problem, window_, best),
        transitions_(problem.labels, false),
        entry_(1, window_.width),
        closing_(1, window_.width),
        closed_(1, window_.width),
        sums_(1, window_.width) {}

  void run(int64_t item) {
    const int64_t length = problem_.lengths[item], labels = problem_.labels;
    window_.start(item);
    scaled_.start(item);
    if (problem_.tail.data) tail_.start(item);
    transitions_.read(problem_.transition, item);
    read_row(entry_.data(), row_of<Real>(problem_.initial, item), labels);
    for (int64_t frame = 0; frame < length; ++frame) {
      if (frame > 0 && is_best_) transitions_.enter_best(entry_.data(), closed_.data());
      if (frame > 0 && !is_best_) transitions_.enter(entry_.data(), closed_.data());
      window_.admit(frame, entry_.data());
      scaled_.admit(frame, window_.opened(frame), window_.emission(frame));
      const int64_t count = window_.end_on(frame);
      if (is_best_ || count == 1) {
        choose_length(count);
      } else {
        scaled_.end_on(frame, count);
        sum_over_lengths(count);
      }
      const int64_t place = (item * problem_.frames + frame) * labels;
      if (problem_.tail.data) {
        write_row(state_.longer + place, tail_.include(closing_.data(), frame), labels);
      }
      window_.close(closed_.data(), closing_.data(), frame);
      write_row(state_.entry + place, entry_.data(), labels);
      write_row(state_.closing + place, closing_.data(), labels);
    }
    state_.total[item] = length > 0 ? total(row_of<Real>(problem_.final, item)) : 0;
  }

 private:
  // This and the next work out `closing_`.
  void choose_length(int64_t count) {
    double* closing = closing_.data();
    for (int64_t c = 0; c < window_.width; c += kLanes<Real>) {
      if (count == 1) {
        window_.score(c);
        window_.shortest().put(closing + c);  // which unlike the peak keeps a NaN
      } else {
        window_.template score<false>(c).put(closing + c);
      }
    }
  }

  void sum_over_lengths(int64_t count) {
    double* closing = closing_.data();
    for (int64_t c = 0; c < window_.width; c += kLanes<Real>) {
      if (scaled_.weigh(c)) {
        scaled_.log_unit(c).put(closing + c);
        store(sums_.data() + c, scaled_.sum());
      } else {
        const Scores base = window_.score(c).base();
        base.put(closing + c);
        store(sums_.data() + c, sum_of_shares(window_.by_length(), count, base));
      }
    }
    // In a loop of their own, the logarithms run side by side.
    for (int64_t c = 0; c < window_.width; c += kLanes<Real>) {
      (Scores::at(closing + c) + log_wide<Real>(load(sums_.data() + c))).put(closing + c);
    }
  }

  double total(const Real* final) const {
    const double* closed = closed_.data();
    double peak = kImpossible;
    for (int64_t c = 0; c < problem_.labels; ++c) peak = greater(closed[c] + final[c], peak);
    if (is_best_) return peak;
    const double base = peak == kImpossible ? 0 : peak;
    double sum = 0;
    for (int64_t c = 0; c < problem_.labels; ++c) sum += exp(closed[c] + final[c] - base);
    return base + log(sum);
  }

  const SemicrfSegmentProblem& problem_;
  const SemicrfSegmentState& state_;
  const bool is_best_;
  SegmentWindow<Real> window_;
  ScaledWindow<Real, Direction::kForward> scaled_;
  ForwardTail<Real> tail_;
  Transitions<Real> transitions_;
  Rows<double> entry_, closing_, closed_;
  Rows<Real> sums_;
};

}  // namespace semicrf::SEMICRF_ISA
