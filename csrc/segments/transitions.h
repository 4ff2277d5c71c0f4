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
  static constexpr int kRecent = 32;  // frames whose transitions are counted in one product

 public:
  // Only a reverse sweep needs `counting`.
  Transitions(int64_t labels, bool counting)
      : labels_(labels),
        width_(padded_width<Real>(labels)),
        scores_(width_, width_),
        peaks_(1, width_),
        factors_(width_, width_),
        transposed_(counting * width_, width_),
        unreachable_(1, width_),
        sums_(1, width_),
        weights_(counting ? kRecent : 1, width_),
        shares_(counting * kRecent, width_),
        sources_(width_ / kCount),
        targets_(width_ / kCount) {}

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
    find_targets();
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
    const Scores base = Scores::all(weigh(weights_.data(), closed));
    Real* sums = sums_.data();
    multiply(sums, weights_.data(), factors_, sources_);
    for (int64_t c = 0; c < width_; c += kCount) {
      if (is_trusted(load(sums + c), c)) {
        (base + Scores::at(peaks_.data() + c) + log_wide<Real>(load(sums + c))).put(entry + c);
      } else {
        log_sum(closed, c).put(entry + c);
      }
    }
  }

  // From the probabilities that segments start on a frame to those that they end on the one before.
  // Returns the entropy of that choice, if it is wanted, and counts each transition.
  double pass_back(Real* ending, const Real* starting, const double* closed, const double* entry,
                   bool with_entropy) {
    if (recent_ == kRecent) count_recent();
    Real* weights = weights_[recent_];
    Real* shares = shares_[recent_];
    ++recent_;
    weigh(weights, closed);
    multiply(sums_.data(), weights, factors_, sources_);
    double entropy = 0;
    fill<Real>(ending, width_, 0);
    for (int64_t c = 0; c < width_; c += kCount) {
      const Vec<Real> mass = flushed<Real>(load(starting + c));
      const Vec<Real> sums = mass == 0 ? splat<Real>(1) : load(sums_.data() + c);
      const bool is_quick = !with_entropy && is_trusted(sums, c);
      store(shares + c, is_quick ? mass / sums : Vec<Real>{});
      if (is_quick) continue;
      entropy += pass_back_in_logs(ending, mass, closed, Scores::at(entry + c).base(), c);
    }
    multiply(sums_.data(), shares, transposed_, targets_);
    for (int64_t p = 0; p < width_; p += kCount) {
      accumulate(ending + p, flushed<Real>(load(sums_.data() + p)) * load(weights + p));
    }
    return entropy;
  }

  // Where the expected number of each transition is added up: padded [previous, next], or null.
  void count_in(double* totals) { totals_ = totals; }

  // totals[p, c] += factors[p, c] * the sum over the recent frames of weights[p] * shares[c]
  void count_recent() {
    for (int64_t c = 0; c < width_ && totals_; c += kCount) {
      const Labels sources = sources_[c / kCount];
      for (int64_t p = sources.begin / kCount * kCount; p < sources.end; p += kCount) {
        count_square(p, c);
      }
    }
    recent_ = 0;
  }

 private:
  // The labels that one vector of labels may follow, or precede. A sparse matrix has few.
  struct Labels {
    int64_t begin, end;

    Labels joined(Labels other) const {
      if (other.begin == other.end) return *this;
      if (begin == end) return other;
      return {lesser(begin, other.begin), greater(end, other.end)};
    }
  };

  // A matrix is stored as panels of one vector of columns, each of which a loop reads in order.
  int64_t place(int64_t row, int64_t column) const {
    return column / kCount * kCount * width_ + row * kCount + column % kCount;
  }

  Scores score(int64_t p, int64_t c) const {
    return Scores::at(scores_.data() + c * width_ + p * kCount);
  }

  Labels find_sources(int64_t c) const {
    const auto is_source = [&](int64_t p) {
      return lanes_of(score(p, c).rounded() != -Limits<Real>::kInfinity) != 0;
    };
    Labels sources = {0, labels_};
    while (sources.begin < sources.end && !is_source(sources.begin)) ++sources.begin;
    while (sources.begin < sources.end && !is_source(sources.end - 1)) --sources.end;
    return sources;
  }

  void find_targets() {
    for (int64_t p = 0; p < width_; p += kCount) targets_[p / kCount] = {0, 0};
    for (int64_t c = 0; c < width_; c += kCount) {
      const Labels sources = sources_[c / kCount];
      for (int64_t vector = sources.begin / kCount; vector * kCount < sources.end; ++vector) {
        targets_[vector] = targets_[vector].joined({c, lesser(c + kCount, labels_)});
      }
    }
  }

  void prepare(int64_t c) {
    Scores peak = Scores::all(kImpossible);
    for (int64_t p = 0; p < labels_; ++p) peak = peak.max(score(p, c));
    sources_[c / kCount] = find_sources(c);
    peak.put(peaks_.data() + c);
    const auto is_unreachable = peak.rounded() == -Limits<Real>::kInfinity;
    store(unreachable_.data() + c, is_unreachable ? splat<Real>(1) : Vec<Real>{});
    for (int64_t p = 0; p < labels_; ++p) {
      const Vec<Real> factors = exp_flushed<Real, kCutoff>((score(p, c) - peak.base()).rounded());
      store(factors_.data() + place(p, c), factors);
    }
  }

  // weights = exp(closed - base). Returns the base.
  double weigh(Real* weights, const double* closed) const {
    Scores peak = Scores::all(kImpossible);
    for (int64_t p = 0; p < width_; p += kCount) peak = peak.max(Scores::at(closed + p));
    const Scores base = Scores::all(peak.largest()).base();
    for (int64_t p = 0; p < width_; p += kCount) {
      const Vec<Real> below = (Scores::at(closed + p) - base).rounded();
      store(weights + p, exp_flushed<Real, kCutoff>(below));
    }
    return base.part[0][0];
  }

  // product = row times matrix. `used` has the rows in which each panel is not 0.
  void multiply(Real* product, const Real* row, const Rows<Real>& matrix,
                const Buffer<Labels>& used) const {
    int64_t c = 0;
    for (; c + 3 * kCount <= width_; c += 3 * kCount) {
      multiply_panels<3>(product, row, matrix, used, c);
    }
    if (c + 2 * kCount == width_) multiply_panels<2>(product, row, matrix, used, c);
    if (c + kCount == width_) multiply_panels<1>(product, row, matrix, used, c);
  }

  template <int kPanels>
  SEMICRF_INLINE void multiply_panels(Real* product, const Real* row, const Rows<Real>& matrix,
                                      const Buffer<Labels>& used, int64_t c) const {
    Labels rows = used[c / kCount];
    for (int panel = 1; panel < kPanels; ++panel) rows = rows.joined(used[c / kCount + panel]);
    const Real* panels = matrix.data() + c * width_;
    Vec<Real> sums[kPanels][kChains] = {};
    for (int64_t first = rows.begin / kChains * kChains; first < rows.end; first += kChains) {
      SEMICRF_UNROLL
      for (int n = 0; n < kChains; ++n) {
        const int64_t p = first + n;
        SEMICRF_UNROLL
        for (int panel = 0; panel < kPanels; ++panel) {
          sums[panel][n] += row[p] * load(panels + (panel * width_ + p) * kCount);
        }
      }
    }
    SEMICRF_UNROLL
    for (int panel = 0; panel < kPanels; ++panel) {
      const Vec<Real>* parts = sums[panel];
      store(product + c + panel * kCount, (parts[0] + parts[1]) + (parts[2] + parts[3]));
    }
  }

  // A label that no transition reaches has a sum of 0, rightly.
  bool is_trusted(Vec<Real> sums, int64_t c) const {
    return !lanes_of(sums + load(unreachable_.data() + c) < kTrusted);
  }

  SEMICRF_INLINE void count_square(int64_t p, int64_t c) {
    Vec<Real> sums[kCount] = {};
    for (int frame = 0; frame < recent_; ++frame) {
      const Vec<Real> shares = load(shares_[frame] + c);
      SEMICRF_UNROLL
      for (int n = 0; n < kCount; ++n) sums[n] += weights_[frame][p + n] * shares;
    }
    const Real* factors = factors_.data() + place(p, c);
    double* totals = totals_ + p * width_ + c;
    SEMICRF_UNROLL
    for (int n = 0; n < kCount; ++n) {
      const Scores counts = Scores::of(sums[n] * load(factors + n * kCount));
      (Scores::at(totals + n * width_) + counts).put(totals + n * width_);
    }
  }

  Scores best(const double* closed, int64_t c) const {
    Scores peaks[2] = {Scores::all(kImpossible), Scores::all(kImpossible)};
    const Labels sources = sources_[c / kCount];
    for (int64_t p = sources.begin / 2 * 2; p < sources.end; p += 2) {
      peaks[0] = peaks[0].max(Scores::all(closed[p]) + score(p, c));
      peaks[1] = peaks[1].max(Scores::all(closed[p + 1]) + score(p + 1, c));
    }
    return peaks[0].max(peaks[1]);
  }

  Scores log_sum(const double* closed, int64_t c) const {
    const Scores base = best(closed, c).base();
    const Labels sources = sources_[c / kCount];
    Vec<Real> sums = {};
    for (int64_t p = sources.begin; p < sources.end; ++p) {
      sums += exp_flushed<Real>((Scores::all(closed[p]) + score(p, c) - base).rounded());
    }
    return base + log_wide<Real>(sums);
  }

  double pass_back_in_logs(Real* ending, Vec<Real> mass, const double* closed, Scores entry,
                           int64_t c) {
    const Labels sources = sources_[c / kCount];
    Vec<Real> entropy = {};
    for (int64_t p = sources.begin; p < sources.end; ++p) {
      const Vec<Real> log_share = (Scores::all(closed[p]) + score(p, c) - entry).rounded();
      const Vec<Real> probability = mass * exp_flushed<Real>(log_share);
      if (totals_) {
        double* total = totals_ + p * width_ + c;
        (Scores::at(total) + Scores::of(probability)).put(total);
      }
      ending[p] += sum_lanes<Real>(probability);
      entropy += surprise<Real>(probability, log_share);
    }
    return sum_lanes<Real>(entropy);
  }

  const int64_t labels_, width_;
  const Real* matrix_ = nullptr;
  Rows<double> scores_, peaks_;
  Rows<Real> factors_, transposed_;
  Rows<Real> unreachable_, sums_;
  Rows<Real> weights_, shares_;  // of the recent frames
  Buffer<Labels> sources_, targets_;
  double* totals_ = nullptr;
  int recent_ = 0;
};

}  // namespace semicrf::SEMICRF_ISA
