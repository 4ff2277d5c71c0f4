// The reverse sweep of one item, which hands probability back along the forward sweep's choices:
//
//   ending[last] = exp(closed[last] + final - total)
//   P(t, n) = ending[t] * exp(score(t, n) - closing[t])
//   starting[t - n] += P(t, n)
//   label[t] = the sum over n of starting[t - n], which by now holds the segments that reach t
//   ending[t - 1] from starting[t]                     see transitions.h
//
// label[t] sums to 1. Dividing by its computed sum keeps rounding from adding up along the frames.
#pragma once

#include "counts.h"
#include "scaled_window.h"
#include "tail.h"
#include "transitions.h"
#include "window.h"

namespace semicrf::SEMICRF_ISA {

template <class Real>
class ReverseSweep {
  using Scores = Wide<Real>;
  static constexpr int kSettleEvery = 64, kAhead = 4;  // frames

 public:
  ReverseSweep(const SemicrfSegmentProblem& problem, const SemicrfSegmentState& state,
               Counts<Real>& counts)
      : problem_(problem),
        state_(state),
        counts_(counts),
        results_(counts.results),
        window_(problem),
        scaled_(problem, !results_.entropy),
        tail_(problem, window_),
        transitions_(problem.labels, true),
        labels_(problem.labels),
        width_(window_.width),
        entry_(1, width_),
        closing_(1, width_),
        closed_(1, width_),
        ending_(1, width_),
        label_(1, width_),
        starting_(window_.ring().rows(), width_),
        by_length_(problem.durations, width_),
        used_rows_(1, width_ / kLanes<Real>) {}

  void run(int64_t item) {
    const int64_t last = problem_.lengths[item] - 1, reach = problem_.durations - 1;
    item_ = item;
    used_rows_.clear();
    window_.start(item);
    scaled_.start(item);
    tail_.past.clear();
    transitions_.read(problem_.transition, item);
    transitions_.count_in(counts_.table(SEMICRF_TRANSITION));
    for (int64_t frame = last; frame > last - reach && frame >= 0; --frame) admit(frame);
    read_closed(last);
    double entropy = end_the_item();
    for (int64_t frame = last; frame >= 0; --frame) {
      if (frame >= reach) admit(frame - reach);
      const int64_t count = window_.end_on(frame);
      scaled_.end_on(frame, count);
      if (problem_.tail.data) entropy += step_the_tail(frame);
      entropy += spread(frame, count);
      if (problem_.spans.data) write_spans(frame, count);
      normalise(frame);
      if (frame > 0) entropy += step_back(frame);
      if (frame % kSettleEvery == 0) settle();
    }
    transitions_.count_recent();
    if (results_.entropy) results_.entropy[item] = entropy;
  }

 private:
  int64_t place(int64_t frame) const { return (item_ * problem_.frames + frame) * labels_; }

  Real* starting_on(int64_t frame) const { return starting_.data() + window_.ring().place(frame); }

  // The processor does not foresee rows that are each read forwards, in backward order.
  template <class T>
  SEMICRF_INLINE void fetch_earlier(const T* row) const {
    prefetch_row(row, labels_, -kAhead * labels_);
  }

  void admit(int64_t frame) {
    fetch_earlier(state_.entry + place(frame));
    if (problem_.emission.data) fetch_earlier(row_of<Real>(problem_.emission, item_, frame));
    read_row(entry_.data(), state_.entry + place(frame), labels_);
    window_.admit(frame, entry_.data());
    scaled_.admit(frame, window_.opened(frame), window_.emission(frame));
    fill<Real>(starting_on(frame), width_, 0);
  }

  void read_closed(int64_t frame) {
    fetch_earlier(state_.closing + place(frame));
    read_row(closing_.data(), state_.closing + place(frame), labels_);
    window_.close(closed_.data(), closing_.data(), frame);
  }

  // This and the next three return the entropy of their choice.
  double end_the_item() {
    const Real* final = row_of<Real>(problem_.final, item_);
    double entropy = 0;
    ending_.clear();
    for (int64_t c = 0; c < labels_; ++c) {
      const double log_share = closed_.data()[c] + final[c] - state_.total[item_];
      if (log_share < Limits<Real>::kLogNegligible) continue;
      ending_.data()[c] = exp(log_share);
      entropy -= exp(log_share) * log_share;
    }
    return entropy;
  }

  double step_the_tail(int64_t frame) {
    const double* longer = state_.longer + place(frame);
    const double entropy = tail_.step(frame, longer, closing_.data(), ending_.data());
    if (double* counts = counts_.table(SEMICRF_TAIL))
      add_values(counts, tail_.past.data(), labels_);
    return entropy;
  }

  // Shares out the probability of ending on this frame among the segments that do.
  double spread(int64_t frame, int64_t count) {
    const bool has_tail = problem_.tail.data;
    double entropy = 0;
    for (int64_t c = 0; c < width_; c += kLanes<Real>) {
      const Vec<Real> mass = flushed<Real>(load(ending_.data() + c));
      int64_t& used = used_rows_.data()[c / kLanes<Real>];
      const bool has_mass = lanes_of(mass != 0);
      if (has_mass && scaled_.weigh(c)) {
        const Vec<Real> within = has_tail ? rounded(tail_.within, c) : mass;
        used = greater(used, scaled_.share_out(within, tally(frame, c)));
      } else if (has_mass) {
        entropy += spread_in_logs(mass, frame, count, c);
        used = count;
      }
      Vec<Real> past = {};
      if (has_tail) {
        tally(frame, c)(count - 1, rounded(tail_.full, c));
        used = count;
        past = rounded(tail_.past, c);
      }
      store(label_.data() + c, covering(frame, used, c) + past);
      used = greater<int64_t>(used - 1, 0);
    }
    return entropy;
  }

  static SEMICRF_INLINE Vec<Real> rounded(const Rows<double>& row, int64_t c) {
    return Scores::at(row.data() + c).rounded();
  }

  SEMICRF_INLINE double spread_in_logs(Vec<Real> mass, int64_t frame, int64_t count, int64_t c) {
    const auto add = tally(frame, c);
    const bool with_entropy = results_.entropy;
    Vec<Real> entropy = {};
    const auto visit = [&](int64_t n, Vec<Real> log_share, Vec<Real> share)
                           __attribute__((always_inline)) {
                             add(n, mass * share);
                             if (with_entropy) entropy += surprise<Real>(mass * share, log_share);
                           };
    window_.score(c);
    for_shares(window_.by_length(), count, Scores::at(closing_.data() + c).base(), visit);
    return sum_lanes<Real>(entropy);
  }

  // A function of (n, P(frame, n)) that counts it for the segment's onset and for its length.
  SEMICRF_INLINE auto tally(int64_t frame, int64_t c) const {
    const Ring ring = window_.ring();
    Real* starting = starting_.data() + c;
    Real* by_length = by_length_.data() + c;
    return [=](int64_t n, Vec<Real> probability) __attribute__((always_inline)) {
      accumulate(starting + ring.place(frame - n), probability);
      accumulate(by_length + n * ring.width, probability);
    };
  }

  // The probability of the segments that hold this frame, which are in the `used` latest rows.
  SEMICRF_INLINE Vec<Real> covering(int64_t frame, int64_t used, int64_t c) const {
    Vec<Real> sum = {};
    for (int64_t n = 0; n < used; ++n) sum += load(starting_on(frame - n) + c);
    return sum;
  }

  double step_back(int64_t frame) {
    read_row(entry_.data(), state_.entry + place(frame), labels_);
    read_closed(frame - 1);
    return transitions_.pass_back(ending_.data(), starting_on(frame), closed_.data(), entry_.data(),
                                  results_.entropy);
  }

  void normalise(int64_t frame) {
    Vec<Real> sums = {};
    for (int64_t c = 0; c < width_; c += kLanes<Real>) sums += load(label_.data() + c);
    const Real factor = 1 / greater(Limits<Real>::kNegligible, sum_lanes<Real>(sums));
    Real* starting = starting_on(frame);
    for (int64_t c = 0; c < width_; c += kLanes<Real>) {
      store(starting + c, load(starting + c) * factor);
    }
    write(results_.emission, frame, label_.data(), factor);
    write(results_.offset, frame, ending_.data(), factor);
    write(results_.onset, frame, starting, 1);
    if (frame == 0) add_to(SEMICRF_INITIAL, starting, 1);
    if (frame == problem_.lengths[item_] - 1) add_to(SEMICRF_FINAL, ending_.data(), factor);
  }

  void add_to(int table, const Real* row, Real factor) const {
    double* counts = counts_.table(table);
    for (int64_t c = 0; c < labels_ && counts; ++c) counts[c] += row[c] * factor;
  }

  void write(void* result, int64_t frame, const Real* row, Real factor) const {
    if (!result) return;
    Real* to = counts_.row(result, frame);
    fetch_earlier(to);
    write_row(to, row, labels_, factor);
  }

  // The target is subtracted before anything is rounded to the spans' dtype.
  void write_spans(int64_t frame, int64_t count) {
    if (!results_.spans) return;
    const int32_t code = results_.target ? results_.target[item_ * problem_.frames + frame] : -1;
    if (code >= 0 && code < count * labels_) by_length_[code / labels_][code % labels_] -= 1;
    with_dtype<BFloat16, Float16>(problem_.dtype, [&](auto stored) {
      using Stored = decltype(stored);
      if constexpr (sizeof(RealOf<Stored>) == sizeof(Real)) {
        for (int64_t n = 0; n < count; ++n) {
          const int64_t row = place(frame - n) * problem_.durations + n * labels_;
          write_row(static_cast<Stored*>(results_.spans) + row, by_length_[n], labels_,
                    counts_.weight());
        }
      }
      return 0;
    });
    by_length_.clear();
  }

  // Moves the recent counts into the totals, before single precision loses any of them.
  void settle() {
    double* totals = counts_.table(SEMICRF_DURATION);
    for (int64_t n = 0; n < problem_.durations * width_ && totals; n += kDoubles) {
      accumulate(totals + n, load_wide(by_length_.data() + n));
    }
    by_length_.clear();
  }

  const SemicrfSegmentProblem& problem_;
  const SemicrfSegmentState& state_;
  Counts<Real>& counts_;
  const SemicrfSegmentCounts& results_;
  SegmentWindow<Real> window_;
  ScaledWindow<Real, Direction::kBackward> scaled_;
  ReverseTail<Real> tail_;
  Transitions<Real> transitions_;
  const int64_t labels_, width_;
  int64_t item_ = 0;
  Rows<double> entry_, closing_, closed_;
  Rows<Real> ending_, label_;
  Rows<Real> starting_;      // by frame, in the window's ring
  Rows<Real> by_length_;     // P(t, n), summed over recent frames unless spans are written
  Rows<int64_t> used_rows_;  // for each vector, how many rows of `starting_` may be other than 0
};

}  // namespace semicrf::SEMICRF_ISA
