// The step from one segment's end to the next one's start, and back.
//
//   entry[next] = logsumexp over previous of closed[previous] + transition[previous, next]
//
// It is taken as a product of exp(closed) and exp(transition), each relative to its largest, which
// needs no exponential for each pair. Where a sum comes out so small that its terms may have
// underflowed, that vector of labels is done again in logarithms.
#pragma once

#include "rows.h"

namespace semicrf::SEMICRF_ISA {

template <class Real>
class Transitions {
  using Scores = Wide<Real>;
  static constexpr int kCount = kLanes<Real>;
  // Factors below e^kCutoff are 0, so no product of two is denormal. A sum of kTrusted is exact.
  static constexpr int kCutoff = Limits<Real>::kSingle ? -43 : -350;
  static constexpr Real kTrusted = Limits<Real>::kSingle ? 2e-9 : 1e-130;

 public:
  // Only a reverse sweep needs `counting`.
  Transitions(int64_t labels, bool counting)
      : labels_(labels),
        width_(padded_width<Real>(labels)),
        scores_(width_, width_),
        peaks_(1, width_),
        totals_(counting * width_, width_),
        factors_(width_, width_),
        transposed_(counting * width_, width_),
        counts_(counting * width_, width_),
        weights_(1, width_),
        unreachable_(1, width_),
        shares_(1, width_) {}

  void read(const SemicrfArray& transition, int64_t item) {
    const Real* matrix = row_of<Real>(transition, item);
    if (matrix == matrix_) return;  // the items share it
    matrix_ = matrix;
    for (int64_t p = 0; p < width_; ++p) {
      for (int64_t c = 0; c < width_; ++c) {
        const bool is_label = p < labels_ && c < labels_;
        scores_.data()[place(p, c)] = is_label ? matrix[p * transition.stride[1] + c] : kImpossible;
      }
    }
    for (int64_t c = 0; c < width_; c += kCount) prepare(c);
    for (int64_t p = 0; p < width_ && transposed_.data(); ++p) {
      for (int64_t c = 0; c < width_; ++c) {
        transposed_.data()[place(c, p)] = factors_.data()[place(p, c)];
      }
    }
  }

  void enter_best(double* entry, const double* closed) const {
    for (int64_t c = 0; c < width_; c += kCount) best(closed, c).put(entry + c);
  }

  void enter(double* entry, const double* closed) {
    const Scores base = Scores::all(weigh(closed));
    for (int64_t c = 0; c < width_; c += kCount) {
      const Vec<Real> sums = multiply(weights_.data(), factors_, c);
      if (is_trusted(sums, c)) {
        (base + Scores::at(peaks_.data() + c) + log_wide<Real>(sums)).put(entry + c);
      } else {
        log_sum(closed, c).put(entry + c);
      }
    }
  }

  // From the probabilities that segments start on a frame to those that they end on the one before.
  // Returns the entropy of that choice, if it is wanted, and counts each transition.
  double pass_back(Real* ending, const Real* starting, const double* closed, const double* entry,
                   bool with_entropy) {
    double entropy = 0;
    weigh(closed);
    fill<Real>(ending, width_, 0);
    for (int64_t c = 0; c < width_; c += kCount) {
      const Vec<Real> mass = flushed<Real>(load(starting + c));
      const Vec<Real> sums = multiply(weights_.data(), factors_, c);
      const bool is_quick = !with_entropy && is_trusted(mass == 0 ? splat<Real>(1) : sums, c);
      const Vec<Real> shares = is_quick ? (mass == 0 ? mass : mass / sums) : Vec<Real>{};
      store(shares_.data() + c, shares);
      if (is_quick) {
        count(shares, c);
      } else {
        entropy += pass_back_in_logs(ending, mass, closed, Scores::at(entry + c).base(), c);
      }
    }
    for (int64_t p = 0; p < width_; p += kCount) {
      const Vec<Real> reached = flushed<Real>(multiply(shares_.data(), transposed_, p));
      accumulate(ending + p, reached * load(weights_.data() + p));
    }
    return entropy;
  }

  // Moves the recent counts into the totals, before single precision loses any of them.
  void settle() {
    for (int64_t n = 0; n < width_ * width_; n += kCount) {
      const Scores recent = Scores::of(load(counts_.data() + n));
      const Scores factors = Scores::of(load(factors_.data() + n));
      (Scores::at(totals_.data() + n) + recent * factors).put(totals_.data() + n);
    }
    counts_.clear();
  }

  // The expected number of each transition, [previous, next], unless `to` is null.
  void take_totals(double* to) {
    settle();
    for (int64_t p = 0; p < labels_ && to; ++p) {
      for (int64_t c = 0; c < labels_; ++c) to[p * labels_ + c] = totals_.data()[place(p, c)];
    }
    totals_.clear();
  }

 private:
  // A matrix is stored as panels of one vector of columns, each of which a loop reads in order.
  int64_t place(int64_t row, int64_t column) const {
    return column / kCount * kCount * width_ + row * kCount + column % kCount;
  }

  Scores score(int64_t p, int64_t c) const {
    return Scores::at(scores_.data() + c * width_ + p * kCount);
  }

  void prepare(int64_t c) {
    Scores peak = Scores::all(kImpossible);
    for (int64_t p = 0; p < labels_; ++p) peak = peak.max(score(p, c));
    peak.put(peaks_.data() + c);
    const auto is_unreachable = peak.rounded() == -Limits<Real>::kInfinity;
    store(unreachable_.data() + c, is_unreachable ? splat<Real>(1) : Vec<Real>{});
    for (int64_t p = 0; p < labels_; ++p) {
      const Vec<Real> factors = exp_flushed<Real, kCutoff>((score(p, c) - peak.base()).rounded());
      store(factors_.data() + place(p, c), factors);
    }
  }

  // weights = exp(closed - base). Returns the base.
  double weigh(const double* closed) {
    Scores peak = Scores::all(kImpossible);
    for (int64_t p = 0; p < width_; p += kCount) peak = peak.max(Scores::at(closed + p));
    const Scores base = Scores::all(peak.largest()).base();
    for (int64_t p = 0; p < width_; p += kCount) {
      const Vec<Real> below = (Scores::at(closed + p) - base).rounded();
      store(weights_.data() + p, exp_flushed<Real, kCutoff>(below));
    }
    return base.part[0][0];
  }

  SEMICRF_INLINE Vec<Real> multiply(const Real* row, const Rows<Real>& matrix, int64_t c) const {
    const Real* panel = matrix.data() + c * width_;
    Vec<Real> sums[kChains] = {};
    for (int64_t p = 0; p < width_; p += kChains) {
      SEMICRF_UNROLL
      for (int n = 0; n < kChains; ++n) sums[n] += row[p + n] * load(panel + (p + n) * kCount);
    }
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
  }

  // A label that no transition reaches has a sum of 0, rightly.
  bool is_trusted(Vec<Real> sums, int64_t c) const {
    return !lanes_of(sums + load(unreachable_.data() + c) < kTrusted);
  }

  // The counts lack each pair's own factor, which `settle` puts in.
  void count(Vec<Real> shares, int64_t c) {
    Real* panel = counts_.data() + c * width_;
    const Real* weights = weights_.data();
    for (int64_t p = 0, labels = labels_; p < labels; ++p) {
      accumulate(panel + p * kCount, weights[p] * shares);
    }
  }

  Scores best(const double* closed, int64_t c) const {
    Scores peaks[2] = {Scores::all(kImpossible), Scores::all(kImpossible)};
    for (int64_t p = 0; p < width_; p += 2) {
      peaks[0] = peaks[0].max(Scores::all(closed[p]) + score(p, c));
      peaks[1] = peaks[1].max(Scores::all(closed[p + 1]) + score(p + 1, c));
    }
    return peaks[0].max(peaks[1]);
  }

  Scores log_sum(const double* closed, int64_t c) const {
    const Scores base = best(closed, c).base();
    Vec<Real> sums = {};
    for (int64_t p = 0; p < labels_; ++p) {
      sums += exp_flushed<Real>((Scores::all(closed[p]) + score(p, c) - base).rounded());
    }
    return base + log_wide<Real>(sums);
  }

  double pass_back_in_logs(Real* ending, Vec<Real> mass, const double* closed, Scores entry,
                           int64_t c) {
    Vec<Real> entropy = {};
    for (int64_t p = 0; p < labels_; ++p) {
      const Vec<Real> log_share = (Scores::all(closed[p]) + score(p, c) - entry).rounded();
      const Vec<Real> probability = mass * exp_flushed<Real>(log_share);
      double* total = totals_.data() + place(p, c);
      (Scores::at(total) + Scores::of(probability)).put(total);
      ending[p] += sum_lanes<Real>(probability);
      entropy += surprise<Real>(probability, log_share);
    }
    return sum_lanes<Real>(entropy);
  }

  const int64_t labels_, width_;
  const Real* matrix_ = nullptr;
  Rows<double> scores_, peaks_, totals_;
  Rows<Real> factors_, transposed_, counts_;
  Rows<Real> weights_, unreachable_, shares_;
};

}  // namespace semicrf::SEMICRF_ISA
