// The forward recursion, a block of columns at a time:
//
//   a[j] = logsumexp(alpha[j-1] + skip[j-1], alpha[i] + s(i, j) for j - band <= i < j),  a[0] = 0
//   alpha[j] = a[j] + gain[j]
//
// Tiles off the diagonal fold into a running (peak, sum) per column; only the diagonal tile is
// sequential. Frames past a track's length are neither read nor written.
#pragma once

#include "tile.h"

namespace semicrf::SEMICRF_ISA {

// One track's block of columns.
template <class Real>
class LogBlock {
 public:
  using Arguments = SemicrfLogSweep;

  static bool transposed(const Arguments&) { return false; }

  void open(const SemicrfProblem& problem, const Arguments& sweep, int64_t track, int64_t col0) {
    const int64_t row = track * problem.frames;
    gain_ = static_cast<const Real*>(problem.gain) + row;
    skip_ = static_cast<const Real*>(problem.skip) + row;
    alpha_ = sweep.alpha + row;
    reach_ = sweep.reach + row;
    length_ = problem.lengths[track];
    earliest_ = col0;
    base_ = find_base(alpha_, col0 - 1, -1, lesser(col0, problem.band + 1));
    // The path that only skips bounds a[j] from below. Starting the peak there lets most strips
    // be dismissed without an exp.
    double bound = skip_into(col0);
    for (int c = 0; c < kTile; ++c) {
      const bool valid = col0 + c < length_;
      peak_[c] = valid ? floor_of<Real>(bound) : 0;
      sum_[c] = 0;
      if (valid) bound += double(gain_[col0 + c]) + skip_[col0 + c];
    }
  }

  // In a tile with these peaks, the other columns are negligible.
  Columns contenders(const Real* peaks, Window window) const {
    return may_reach(peaks, alpha_, base_, window, length_, peak_, Limits<Real>::kLogNegligible);
  }

  void fold(const Tile<Real>& tile, Window window) {
    Real from[kTile];
    rebase_rows(alpha_, base_, window, length_, from);
    for (int r0 = window.end - kStrip; r0 >= window.begin; r0 -= kStrip) {
      for (int c = 0; c < kTile; c += kLanes<Real>) {
        if (fold_strip(tile, from, r0, c)) earliest_ = window.row0 + r0;
      }
    }
  }

  void solve(const Tile<Real>& tile, int64_t col0) {
    for (int c = 0; c < columns_before(length_, col0); ++c) {
      const int64_t frame = col0 + c;
      alpha_[frame] = base_ + merge(skip_into(frame), peak_[c], sum_[c]) + gain_[frame];
      reach_[frame] = int32_t(earliest_);
      push_row(tile.at[c], Real(alpha_[frame] - base_), c + 1);
    }
  }

 private:
  double skip_into(int64_t frame) const {
    return frame == 0 ? 0 : alpha_[frame - 1] - base_ + skip_[frame - 1];
  }

  // log(exp(skipped) + sum * exp(peak))
  static double merge(double skipped, Real peak, Real sum) {
    if (sum == 0) return skipped;
    const double lead = skipped - peak;
    if (lead <= 0) return peak + log(sum + exp(lead));
    const double rest = sum * exp(-lead);
    return skipped + (rest < 1e-6 ? rest - 0.5 * rest * rest : log(1 + rest));
  }

  // Returns whether the strip held anything that is not negligible.
  SEMICRF_INLINE bool fold_strip(const Tile<Real>& tile, const Real* from, int r0, int c) {
    Vec<Real> terms[kStrip];
    SEMICRF_UNROLL
    for (int r = 0; r < kStrip; ++r) terms[r] = load(&tile.at[r0 + r][c]) + from[r0 + r];
    Vec<Real> top = terms[0], total = terms[0];  // a maximum can lose a NaN; a sum cannot
    SEMICRF_UNROLL
    for (int r = 1; r < kStrip; ++r) {
      top = greater(top, terms[r]);
      total += terms[r];
    }
    const Vec<Real> old_peak = load(peak_ + c);
    top = total == total ? top : total;
    if (!any_reaches(top, old_peak + Limits<Real>::kLogNegligible)) return false;
    const Vec<Real> peak = greater(top, old_peak);
    Vec<Real> sum = {};
    SEMICRF_UNROLL
    for (int r = 0; r < kStrip; ++r) sum += exp_flushed<Real>(terms[r] - peak);
    store(sum_ + c, sum + load(sum_ + c) * exp_flushed<Real>(old_peak - peak));
    store(peak_ + c, peak);
    return true;
  }

  SEMICRF_INLINE void push_row(const Real* scores, Real from, int first) {
    for (int c = first / kLanes<Real> * kLanes<Real>; c < kTile; c += kLanes<Real>) {
      const Vec<Real> term = load(scores + c) + from, peak = load(peak_ + c);
      if (!any_reaches(term, peak + Limits<Real>::kLogNegligible)) continue;
      const Vec<Real> sum = load(sum_ + c);
      const Vec<Real> ratio = exp_flushed<Real>(term > peak ? peak - term : term - peak);
      store(sum_ + c, term > peak ? sum * ratio + 1 : sum + ratio);
      store(peak_ + c, greater(term, peak));
    }
  }

  alignas(64) Real peak_[kTile], sum_[kTile];
  const Real *gain_, *skip_;
  double* alpha_;
  int32_t* reach_;
  double base_;
  int64_t length_, earliest_;
};

}  // namespace semicrf::SEMICRF_ISA
