// The reverse recursion, a block of columns at a time from the last. With node[length-1] = 1:
//
//   P(i, j) = node[j] * exp(alpha[i] + s(i, j) - a[j])
//   onset[i] = sum over j of P(i, j)           node[i] = onset[i] + stay[i] * node[i+1]
//
// Each tile is turned, in place, into seed * (P - [the interval is a target]).
#pragma once

#include "tile.h"

namespace semicrf::SEMICRF_ISA {

// One track, through all of its blocks.
template <class Real>
class ReverseTrack {
 public:
  void bind(const SemicrfProblem& problem, const SemicrfReverseSweep& sweep, int64_t track) {
    const int64_t row = track * problem.frames;
    gain_ = static_cast<const Real*>(problem.gain) + row;
    alpha_ = sweep.alpha + row;
    reach_ = sweep.reach + row;
    stay_ = sweep.stay + row;
    partner_ = sweep.partner + row;
    node_ = sweep.node + row;
    onset_ = sweep.onset + row;
    surprise_ = sweep.surprise ? sweep.surprise + row : nullptr;
    seed_ = sweep.seed ? static_cast<const Real*>(sweep.seed)[track] : 0;
    length_ = problem.lengths[track];
    band_ = problem.band;
    carry_ = total_ = 1;
  }

  // The first row that this block needs; known once the diagonal tile is solved.
  int64_t earliest() const { return earliest_; }

  // Solves the diagonal tile. Like `spread`, returns the rows that hold a gradient.
  Window solve(Tile<Real>& tile, Window window) {
    const int64_t col0 = earliest_ = window.col0;
    const int count = columns_before(length_, col0);
    if (count <= 0) return {col0, col0, 0, 0};
    open(col0, count);
    Real from[kTile];
    rebase_rows(alpha_, base_, window, length_, from);
    Window needed{col0, col0, kTile, 0};
    for (int r = window.end - 1; r >= 0; --r) {
      const double mass = push_row(tile, from[r], col0, r, r + 1, needed);
      if (r < count) settle(col0 + r, r, mass);
    }
    total_ += carry_;
    subtract_targets(tile, window, needed);
    return needed;
  }

  // Hands the block's probability on to the onsets of an earlier tile.
  Window spread(Tile<Real>& tile, Window window) {
    Window needed{window.row0, window.col0, kTile, 0};
    if (earliest_ >= window.row0 + kTile || window.col0 >= length_) return needed;
    window = window_over(window.row0, window.col0, earliest_, window.col0);
    Real from[kTile];
    rebase_rows(alpha_, base_, window, length_, from);
    for (int r = window.begin; r < window.end; ++r) {
      const double mass = push_row(tile, from[r], window.row0, r, 0, needed);
      onset_[window.row0 + r] += mass;
      total_ += mass;
    }
    subtract_targets(tile, window, needed);
    return needed;
  }

 private:
  void open(int64_t col0, int count) {
    base_ = find_base(alpha_, col0 - 1, -1, lesser(col0, band_ + 1));
    // The probability that crosses any step is 1. `total_` is what rounding has made of that, and
    // dividing by it keeps errors from piling up along a long track.
    drift_ = total_ > 0 ? total_ : 1;
    correction_ = 1 / drift_;
    total_ -= carry_;
    for (int c = 0; c < kTile; ++c) {
      const double level = c < count ? alpha_[col0 + c] - gain_[col0 + c] - base_ : 0;
      split_level(level, high_[c], low_[c]);
      weight_[c] = 0;
    }
  }

  void settle(int64_t frame, int c, double mass) {
    total_ -= onset_[frame];
    const double starting = onset_[frame] + mass, node = starting + carry_;
    onset_[frame] = starting * correction_;
    node_[frame] = node * correction_;
    carry_ = frame > 0 && !(node < 1e-200) ? node * stay_[frame - 1] : 0;
    if (!(node < Limits<Real>::kNegligible)) {
      weight_[c] = Real(node_[frame]);
      earliest_ = lesser<int64_t>(earliest_, reach_[frame]);
    }
    if (partner_[frame] >= 0) earliest_ = lesser<int64_t>(earliest_, partner_[frame]);
  }

  static void include(Window& needed, int r) {
    needed.begin = lesser(needed.begin, r / kStrip * kStrip);
    needed.end = greater(needed.end, (r / kStrip + 1) * kStrip);
  }

  // Overwrites a row with seed * P and returns its probability. Columns before `first` hold none.
  SEMICRF_INLINE double push_row(Tile<Real>& tile, Real from, int64_t row0, int r, int first,
                                 Window& needed) {
    Vec<Real> mass = {}, surprise = {};
    for (int c = 0; c < kTile; c += kLanes<Real>) {
      // The sum is rounded exactly as in the forward sweep, so a column adds up to 1.
      const Vec<Real> local = load(&tile.at[r][c]) + from - load(high_ + c) - load(low_ + c);
      Vec<Real> probability = {};
      if (c + kLanes<Real> > first && any_reaches(local, splat(Limits<Real>::kLogNegligible))) {
        probability = exp_flushed<Real>(local) * load(weight_ + c);
        mass += probability;
        surprise -= probability == 0 ? Vec<Real>{} : probability * local;
      }
      store(&tile.at[r][c], probability * seed_);
    }
    if (!any_reaches(mass, splat(Limits<Real>::kNegligible))) return 0;
    include(needed, r);
    if (surprise_ && row0 + r < length_) surprise_[row0 + r] += sum_lanes<Real>(surprise);
    return sum_lanes<Real>(mass) * drift_;
  }

  void subtract_targets(Tile<Real>& tile, Window window, Window& needed) const {
    for (int c = 0; c < columns_before(length_, window.col0); ++c) {
      const int64_t r = partner_[window.col0 + c] - window.row0;
      if (r < window.begin || r >= window.end) continue;
      tile.at[r][c] -= seed_;
      include(needed, int(r));
    }
  }

  alignas(64) Real high_[kTile], low_[kTile], weight_[kTile];
  const Real* gain_;
  const double *alpha_, *stay_;
  const int32_t *reach_, *partner_;
  double *node_, *onset_, *surprise_;
  double base_, carry_, total_, drift_, correction_;
  int64_t length_, band_, earliest_;
  Real seed_;
};

}  // namespace semicrf::SEMICRF_ISA
