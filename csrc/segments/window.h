// The segments that may end on one frame: those that start within the last K frames.
//
//   score(t, n) = entry[t - n] + onset[t - n] + emission[t - n..t] + duration[n]
//
// Spans take the place of the last two terms. The emissions are summed anew for each frame, since
// a difference of prefix sums would not survive a masked one.
#pragma once

#include "rows.h"

namespace semicrf::SEMICRF_ISA {

template <int kCount, class Real, class Visit>
SEMICRF_INLINE void visit_shares(const double* scores, int64_t first, Wide<Real> base,
                                 Visit visit) {
  Vec<Real> log_shares[kCount], shares[kCount];
  SEMICRF_UNROLL
  for (int n = 0; n < kCount; ++n) {
    log_shares[n] = (Wide<Real>::at(scores + (first + n) * kLanes<Real>) - base).rounded();
  }
  // Mostly the long segments of a label all lose to its short ones. A NaN is not negligible.
  bool matters = false;
  SEMICRF_UNROLL
  for (int n = 0; n < kCount; ++n) {
    matters |= any_reaches(log_shares[n], splat(Limits<Real>::kLogNegligible));
  }
  if (!matters) return;
  exp_each<Real>(shares, log_shares);
  SEMICRF_UNROLL
  for (int n = 0; n < kCount; ++n) visit(first + n, log_shares[n], shares[n]);
}

// For a vector of scores for each of `count` lengths, calls visit(n, log_share, share) with each
// less `base`, and its exponential. Some that are negligible are left out.
template <class Real, class Visit>
SEMICRF_INLINE void for_shares(const double* scores, int64_t count, Wide<Real> base, Visit visit) {
  int64_t n = 0;
  for (; n + kChains <= count; n += kChains) visit_shares<kChains>(scores, n, base, visit);
  for (; n < count; ++n) visit_shares<1>(scores, n, base, visit);
}

template <class Real>
SEMICRF_INLINE Vec<Real> sum_of_shares(const double* scores, int64_t count, Wide<Real> base) {
  Vec<Real> sum = {};
  const auto add = [&](int64_t, Vec<Real>, Vec<Real> share)
                       __attribute__((always_inline)) { sum += share; };
  for_shares(scores, count, base, add);
  return sum;
}

template <class Real>
class SegmentWindow {
  using Scores = Wide<Real>;

 public:
  explicit SegmentWindow(const SemicrfSegmentProblem& problem)
      : labels(problem.labels),
        width(padded_width<Real>(labels)),
        problem_(problem),
        ring_(problem.durations, width),
        opened_(ring_.rows(), width),
        emissions_(ring_.rows(), width),
        table_(problem.durations, width),
        scores_(problem.durations, kLanes<Real>),
        term_(1, width) {}

  const int64_t labels, width;

  void start(int64_t item) {
    item_ = item;
    if (problem_.spans.data) return;
    for (int64_t n = 0; n < problem_.durations; ++n) {
      read_row(table_[n], row_of<Real>(problem_.duration, item, n), labels);
    }
  }

  // Takes in a frame on which segments may start, in the place of one that is out of reach.
  void admit(int64_t frame, const double* entry) {
    const int64_t place = ring_.place(frame);
    add_term(opened_.data() + place, entry, problem_.onset, frame);
    if (problem_.emission.data) {
      read_row(emissions_.data() + place, row_of<Real>(problem_.emission, item_, frame), labels);
    }
  }

  // Returns how many lengths a segment that ends on this frame may have.
  int64_t end_on(int64_t frame) {
    const int64_t step = frame - frame_;  // which the next call will probably repeat
    frame_ = frame;
    count_ = lesser(frame + 1, problem_.durations);
    if (problem_.spans.data) {
      with_dtype<BFloat16, Float16>(problem_.dtype, [&](auto stored) {
        read_spans<decltype(stored)>(step);
        return 0;
      });
    }
    return count_;
  }

  // Works out those segments' scores for one vector of labels, and returns the largest.
  template <bool kKeepsAll = true>
  SEMICRF_INLINE Scores score(int64_t label) {
    // Copies, since the compiler would read the members again after every store.
    const double *opened = opened_.data() + label, *emissions = emissions_.data() + label;
    const double* table = table_.data() + label;
    double* scores = scores_.data();
    const Ring ring = ring_;
    const int64_t frame = frame_, count = count_;
    Scores emitted = Scores::all(0), peak = Scores::all(kImpossible);
    for (int64_t n = 0; n < count; ++n, table += ring.width) {
      const int64_t place = ring.place(frame - n);
      emitted = emitted + Scores::at(emissions + place);
      const Scores sum = Scores::at(opened + place) + Scores::at(table) + emitted;
      if (kKeepsAll) sum.put(scores + n * kLanes<Real>);
      peak = peak.max(sum);
    }
    return peak;
  }

  Scores shortest() const { return Scores::at(scores_.data()); }

  // Those of the last call of `score`, a vector for each length.
  const double* by_length() const { return scores_.data(); }

  // The score of the longest of those segments, for a vector of doubles.
  SEMICRF_INLINE Doubles longest(int64_t label) const {
    Doubles emitted = {};
    for (int64_t n = 0; n < count_; ++n) emitted += load(emission(frame_ - n) + label);
    return load(opened(frame_ - count_ + 1) + label) + load(table_[count_ - 1] + label) + emitted;
  }

  Ring ring() const { return ring_; }

  // An admitted frame's entry + onset, and its emissions.
  const double* opened(int64_t frame) const { return opened_.data() + ring_.place(frame); }
  const double* emission(int64_t frame) const { return emissions_.data() + ring_.place(frame); }

  // closed = closing + offset
  void close(double* closed, const double* closing, int64_t frame) {
    add_term(closed, closing, problem_.offset, frame);
  }

 private:
  // With -inf in the padding, so that no segment or transition is found there.
  void add_term(double* to, const double* from, const SemicrfArray& term, int64_t frame) {
    if (term.data) read_row(term_.data(), row_of<Real>(term, item_, frame), labels);
    for (int64_t c = 0; c < width; c += kLanes<double>) {
      const Vec<double> sum = term.data ? load(from + c) + load(term_.data() + c) : load(from + c);
      store(to + c, count_from<double>(c) < double(labels) ? sum : splat(kImpossible));
    }
  }

  template <class Stored>
  void read_spans(int64_t step) {
    if constexpr (sizeof(RealOf<Stored>) == sizeof(Real)) {
      const SemicrfArray& spans = problem_.spans;
      const int64_t ahead = step * spans.stride[1];
      for (int64_t n = 0; n < count_; ++n) {
        const Stored* row = row_of<Stored>(spans, item_, frame_ - n) + n * spans.stride[2];
        read_row(table_[n], row, labels);
        prefetch_row(row, labels, ahead);
      }
    }
  }

  const SemicrfSegmentProblem& problem_;
  const Ring ring_;
  Rows<double> opened_, emissions_;  // by frame, in the ring
  Rows<double> table_;               // by length: the durations, or this frame's spans
  Rows<double> scores_;              // by length
  Rows<double> term_;
  int64_t item_ = 0, frame_ = 0, count_ = 0;
};

}  // namespace semicrf::SEMICRF_ISA
