// The forward recursion, a block of columns at a time:
//
//   a[j] = logsumexp(alpha[j-1] + skip[j-1], alpha[i] + s(i, j) for j - band <= i < j),  a[0] = 0
//   alpha[j] = a[j] + softplus(diag[j])
//
// Tiles off the diagonal fold into a running (peak, sum) per column; only the diagonal tile is
// sequential. A given path is scored from the same tiles. Frames past a track's length are neither
// read nor written.
#pragma once

#include "frame_scores.h"

namespace semicrf::SEMICRF_ISA {

// One track's block of columns.
template <class Real>
class LogBlock {
 public:
  using Arguments = SemicrfLogSweep;

  static bool transposed(const Arguments&) { return false; }

  void open(const SemicrfProblem& problem, const Arguments& sweep, int64_t track, int64_t col0) {
    const FrameScores<Real> frames(problem, track);
    sweep_ = &sweep;
    track_ = track;
    alpha_ = sweep.alpha + frames.row();
    reach_ = sweep.reach + frames.row();
    length_ = frames.length();
    col0_ = col0;
    Real diag[kTile];
    frames.diag(col0, diag);
    softplus_and_sigmoid(diag, gain_);
    frames.skip(col0 - 1, skip_);
    ends_ = 0;
    if (sweep.targets) read_targets(problem, frames, diag);
    earliest_ = col0;
    base_ = find_base(alpha_, col0 - 1, -1, lesser(col0, problem.band + 1));
    // The path that only skips bounds a[j] from below. Starting the peak there lets most strips
    // be dismissed without an exp.
    double bound = skip_into(col0);
    for (int c = 0; c < kTile; ++c) {
      const bool valid = col0 + c < length_;
      peak_[c] = valid ? floor_of<Real>(bound) : 0;
      sum_[c] = 0;
      if (valid && c + 1 < kTile) bound += double(gain_[c]) + skip_[c + 1];
    }
  }

  // Among rows with these peaks, the other columns are negligible.
  Columns contenders(const Real* peaks, Window window) const {
    return may_reach(peaks, alpha_, base_, window, length_, peak_, Limits<Real>::kLogNegligible) |
           targets_in(window.row0 + window.begin, window.end - window.begin);
  }

  void fold(const Tile<Real>& tile, Window window) {
    score_targets(tile, window.row0);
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
      alpha_[frame] = base_ + merge(skip_into(frame), peak_[c], sum_[c]) + gain_[c];
      reach_[frame] = int32_t(earliest_);
      push_row(tile.at[c], Real(alpha_[frame] - base_), c + 1);
    }
    score_targets(tile, col0);
    if (col0 + kTile >= length_) write_loss<Real>(*sweep_, track_, alpha_[length_ - 1]);
  }

 private:
  void read_targets(const SemicrfProblem& problem, const FrameScores<Real>& frames,
                    const Real* diag) {
    Real skip[kTile];
    frames.skip(col0_, skip);
    targets_ = sweep_->targets + frames.row() + col0_;
    double score = col0_ ? sweep_->score[track_] : 0;
    int64_t next = find_interval(*sweep_, track_, col0_);
    for (int c = 0; c < columns_before(length_, col0_); ++c) {
      targets_[c] = read_target(*sweep_, next, track_, col0_ + c, length_, problem.band);
      score += frame_score(targets_[c], diag[c], skip[c]);
      ends_ |= Columns{partner_of(targets_[c]) >= 0} << c;
    }
    sweep_->score[track_] = score;
  }

  // The columns in which one of the path's intervals starts among these rows.
  Columns targets_in(int64_t first, int count) const {
    Columns found = 0;
    for (Columns left = ends_; left; left &= left - 1) {
      const int c = __builtin_ctzll(left);
      found |= Columns{uint64_t(partner_of(targets_[c]) - first) < uint64_t(count)} << c;
    }
    return found;
  }

  void score_targets(const Tile<Real>& tile, int64_t row0) const {
    for (Columns left = targets_in(row0, kTile); left; left &= left - 1) {
      const int c = __builtin_ctzll(left);
      sweep_->score[track_] += tile.at[partner_of(targets_[c]) - row0][c];
    }
  }

  double skip_into(int64_t frame) const {
    return frame == 0 ? 0 : alpha_[frame - 1] - base_ + skip_[frame - col0_];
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

  alignas(64) Real peak_[kTile], sum_[kTile], gain_[kTile];
  Real skip_[kTile];  // into each column
  const Arguments* sweep_;
  double* alpha_;
  int32_t *reach_, *targets_;
  Columns ends_;  // where an interval of the path ends
  double base_;
  int64_t track_, length_, col0_, earliest_;
};

}  // namespace semicrf::SEMICRF_ISA
