// The sum over lengths of window.h, without an exponential for each length.
//
// With prefix[t] for the sum of the emissions before frame t,
//
//   score(t, n) = (entry + onset - prefix)[t - n] + duration[n] + prefix[t + 1]
//
// The first two terms are split once, as powers.h says. A segment's weight is then a product of two
// mantissas, and a power of two. A prefix sum would not survive a masked or huge emission, so such
// a one is set aside, and added to the exponent of each segment that holds it.
//
// Sums of exponents are exact while none is far from 0, so they are relative to an anchor. Where
// they are too far, `weigh` moves the anchor and refuses, and the caller works in logarithms.
#pragma once

#include "powers.h"
#include "rows.h"

namespace semicrf::SEMICRF_ISA {

enum class Direction { kForward, kBackward };

template <class Real, Direction kDirection>
class ScaledWindow {
  using Scores = Wide<Real>;
  static constexpr int kCount = kLanes<Real>;
  static constexpr int kFewestDurations = 5;  // with fewer, the splitting costs more than it saves
  // No segment with an emission of this size has an exponent that `weigh` accepts as the peak.
  static constexpr Real kHugeEmission = 4 * kFarExponent * kLn2;

 public:
  // It refuses everything unless it `is_wanted` and suits the problem.
  ScaledWindow(const SemicrfSegmentProblem& problem, bool is_wanted)
      : problem_(problem),
        is_used_(is_wanted && !problem.spans.data && problem.durations >= kFewestDurations),
        width_(padded_width<Real>(problem.labels)),
        rows_(is_used_ ? problem.durations : 1),
        onset_wholes_(rows_, width_),
        onset_exponents_(2 * rows_, width_),
        onset_mantissas_(2 * rows_, width_),
        set_aside_(2 * rows_, width_),
        duration_exponents_(rows_, width_),
        duration_mantissas_(rows_, width_),
        exponents_(rows_, kCount),
        weights_(rows_, kCount),
        prefix_wholes_(1, width_),
        prefix_rests_(1, width_),
        anchors_(1, width_),
        durations_(1, width_),
        set_aside_for_(1, width_ / kCount) {}

  void start(int64_t item) {
    if (!is_used_) return;
    prefix_wholes_.clear();
    prefix_rests_.clear();
    anchors_.clear();
    set_aside_.clear();
    set_aside_for_.clear();
    const Real* table = row_of<Real>(problem_.duration, item);
    if (table == table_) return;  // the items share it
    table_ = table;
    for (int64_t n = 0; n < rows_; ++n) {
      read_row(durations_.data(), row_of<Real>(problem_.duration, item, n), problem_.labels);
      for (int64_t c = 0; c < width_; c += kCount) {
        const Scores duration = Scores::at(durations_.data() + c);
        store(by_length(duration_exponents_, c) + n * kCount, exponent_of(whole_of(duration)));
        store(by_length(duration_mantissas_, c) + n * kCount, mantissa_of(duration));
      }
    }
  }

  // Takes in the frame next to the last one, in the place of one that is out of reach.
  void admit(int64_t frame, const double* opened, const double* emission) {
    if (!is_used_) return;
    const int64_t row = row_of_frame(frame);
    for (int64_t c = 0; c < width_; c += kCount) {
      const Scores emitted = set_huge_aside(Scores::at(emission + c), row, c);
      if (kDirection == Direction::kBackward) add_to_prefix(Scores::all(0) - emitted, c);
      const Scores onset = Scores::at(opened + c) - Scores::at(prefix_rests_.data() + c);
      const Scores whole = whole_of(onset) - Scores::at(prefix_wholes_.data() + c);
      whole.put(onset_wholes_[row] + c);
      keep(onset_exponents_, row, c, exponent_of(whole - Scores::at(anchors_.data() + c)));
      keep(onset_mantissas_, row, c, mantissa_of(onset));
      if (kDirection == Direction::kForward) add_to_prefix(emitted, c);
    }
  }

  // Turns to the `count` segments that end on a frame.
  void end_on(int64_t frame, int64_t count) {
    newest_ = row_of_frame(frame);
    count_ = count;
  }

  // Weighs those segments for one vector of labels, unless it refuses.
  SEMICRF_INLINE bool weigh(int64_t c) {
    if (!is_used_) return false;
    const bool has_huge = set_aside_for_.data()[c / kCount] > 0;
    const Vec<Real> peak = has_huge ? add_exponents<true>(c) : add_exponents<false>(c);
    peak_ = peak == -Limits<Real>::kInfinity ? Vec<Real>{} : peak;
    if (any_reaches(peak_ * peak_, splat(Real(kFarExponent) * kFarExponent))) {
      move_anchor(c);
      return false;
    }
    kept_ = count_kept();
    sum_ = multiply(c);
    return true;
  }

  // After `weigh` in a forward sweep, the logsumexp of the scores is log_unit + log(sum).
  SEMICRF_INLINE Scores log_unit(int64_t c) const {
    const Scores shift = Scores::at(anchors_.data() + c) + Scores::at(prefix_wholes_.data() + c);
    return (Scores::of(peak_) + shift) * Scores::all(kLn2) + Scores::at(prefix_rests_.data() + c);
  }

  SEMICRF_INLINE Vec<Real> sum() const { return sum_; }

  // After `weigh`, calls visit(n, probability) with each segment's part of `mass`. The longest may
  // be negligible and left out, so it returns how many it has visited.
  template <class Visit>
  SEMICRF_INLINE int64_t share_out(Vec<Real> mass, Visit visit) const {
    const Vec<Real> factor = sum_ == 0 ? Vec<Real>{} : mass / sum_;
    const Real* weights = weights_.data();
    const int64_t kept = kept_;
    for (int64_t n = 0; n < kept; ++n) visit(n, factor * load(weights + n * kCount));
    return kept;
  }

 private:
  // Earlier frames have later rows, and a ring is stored twice, so that a loop over lengths reads
  // consecutive rows. The rows of one vector of labels lie together.
  int64_t row_of_frame(int64_t frame) const { return rows_ - 1 - frame % rows_; }

  SEMICRF_INLINE Real* by_frame(const Rows<Real>& ring, int64_t row, int64_t c) const {
    return ring.data() + c * 2 * rows_ + row * kCount;
  }

  SEMICRF_INLINE void keep(Rows<Real>& ring, int64_t row, int64_t c, Vec<Real> values) {
    Real* first = by_frame(ring, row, c);
    Real* second = by_frame(ring, row + rows_, c);
    store(first, values);
    store(second, values);
  }

  SEMICRF_INLINE Real* by_length(const Rows<Real>& table, int64_t c) const {
    return table.data() + c * rows_;
  }

  // Returns the emissions with 0 for each that is huge or NaN.
  SEMICRF_INLINE Scores set_huge_aside(Scores emitted, int64_t row, int64_t c) {
    int64_t& frames_left = set_aside_for_.data()[c / kCount];
    const Vec<Real> values = emitted.rounded();  // which is exact
    const Vec<Real> limit = splat(kHugeEmission * kHugeEmission);
    const bool has_huge = any_reaches(values * values, limit);
    if (!has_huge && frames_left == 0) return emitted;
    frames_left = has_huge ? rows_ : frames_left - 1;
    const auto is_ordinary = values * values < limit;
    keep(set_aside_, row, c, is_ordinary ? Vec<Real>{} : exponent_of(whole_of(emitted)));
    return Scores::of(is_ordinary ? values : Vec<Real>{});
  }

  // Its whole part is summed apart, so that a long sequence costs it no precision.
  SEMICRF_INLINE void add_to_prefix(Scores emitted, int64_t c) {
    double* wholes = prefix_wholes_.data() + c;
    double* rests = prefix_rests_.data() + c;
    const Scores sum = Scores::at(rests) + emitted;
    (Scores::at(wholes) + whole_of(sum)).put(wholes);
    rest_of(sum).put(rests);
  }

  // To the largest of the onsets in reach.
  void move_anchor(int64_t c) {
    Scores largest = Scores::all(kImpossible);
    for (int64_t n = 0; n < count_; ++n) {
      const int64_t row = newest_ + n;
      largest = largest.max(Scores::at(onset_wholes_[row < rows_ ? row : row - rows_] + c));
    }
    const Scores anchor = largest.base();
    anchor.put(anchors_.data() + c);
    for (int64_t row = 0; row < rows_; ++row) {
      keep(onset_exponents_, row, c, exponent_of(Scores::at(onset_wholes_[row] + c) - anchor));
    }
  }

  // Returns the largest. A sum of +inf and a mask is NaN, and counts as masked.
  template <bool kWithHuge>
  SEMICRF_INLINE Vec<Real> add_exponents(int64_t c) {
    const Real* onsets = by_frame(onset_exponents_, newest_, c);
    const Real* set_aside = by_frame(set_aside_, newest_, c);
    const Real* durations = by_length(duration_exponents_, c);
    Real* exponents = exponents_.data();
    Vec<Real> huge = {};
    Vec<Real> peak = splat(-Limits<Real>::kInfinity);
    const int64_t end = count_ * kCount;
#pragma GCC unroll 4
    for (int64_t at = 0; at < end; at += kCount) {
      Vec<Real> exponent = load(onsets + at) + load(durations + at);
      if (kWithHuge) {
        huge += load(set_aside + at);
        exponent += huge;
      }
      store(exponents + at, exponent);
      peak = exponent > peak ? exponent : peak;
    }
    return peak;
  }

  // Mostly the long segments of a label all lose to its short ones.
  SEMICRF_INLINE int64_t count_kept() const {
    const Vec<Real> least = peak_ + Real(kNegligibleExponent<Real>);
    int64_t kept = count_;
    for (; kept > kChains; kept -= kChains) {
      const Real* longest = exponents_.data() + (kept - kChains) * kCount;
      Vec<Real> peak = splat(-Limits<Real>::kInfinity);
      SEMICRF_UNROLL
      for (int n = 0; n < kChains; ++n) {
        const Vec<Real> exponent = load(longest + n * kCount);
        peak = exponent > peak ? exponent : peak;
      }
      if (any_reaches(peak, least)) break;
    }
    return kept;
  }

  // Works out the weights, relative to 2^peak, and returns their sum.
  SEMICRF_INLINE Vec<Real> multiply(int64_t c) {
    const Real* onsets = by_frame(onset_mantissas_, newest_, c);
    const Real* durations = by_length(duration_mantissas_, c);
    const Real* exponents = exponents_.data();
    Real* weights = weights_.data();
    const Vec<Real> peak = peak_;
    Vec<Real> sum = {};
    const int64_t end = kept_ * kCount;
    for (int64_t at = 0; at < end; at += kCount) {
      const Vec<Real> power = power_below<Real>(load(exponents + at), peak);
      const Vec<Real> weight = load(onsets + at) * load(durations + at) * power;
      store(weights + at, weight);
      sum += weight;
    }
    return sum;
  }

  const SemicrfSegmentProblem& problem_;
  const bool is_used_;
  const int64_t width_, rows_;
  const Real* table_ = nullptr;
  Rows<double> onset_wholes_;  // by frame, as are the next three
  Rows<Real> onset_exponents_, onset_mantissas_, set_aside_;
  Rows<Real> duration_exponents_, duration_mantissas_;  // by length
  Rows<Real> exponents_, weights_;                      // by length, of the segments last weighed
  Rows<double> prefix_wholes_, prefix_rests_, anchors_, durations_;
  Rows<int64_t> set_aside_for_;  // for each vector, the frames until none set aside is in reach
  Vec<Real> peak_ = {}, sum_ = {};
  int64_t newest_ = 0, count_ = 0, kept_ = 0;
};

}  // namespace semicrf::SEMICRF_ISA
