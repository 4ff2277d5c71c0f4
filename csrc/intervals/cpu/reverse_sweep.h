// The reverse recursion, a block of columns at a time from the last. With node[length-1] = 1:
//
//   P(i, j) = node[j] * exp(alpha[i] + s(i, j) - a[j])
//   onset[i] = sum over j of P(i, j)           node[i] = onset[i] + stay[i+1] * node[i+1]
//
// stay[j] is the probability that a path came to node j by the skip.
// Each tile is turned, in place, into grad_output * (P - [the interval is a target]).
#pragma once

#include "frame_scores.h"

namespace semicrf::SEMICRF_ISA {

// One track, through all of its blocks.
template <class Real>
class ReverseTrack {
 public:
  void bind(const SemicrfProblem& problem, const SemicrfReverseSweep& sweep, int64_t track) {
    problem_ = &problem;
    sweep_ = &sweep;
    track_ = track;
    frames_ = FrameScores<Real>(problem, track);
    length_ = frames_.length();
    const int64_t row = frames_.row();
    alpha_ = sweep.alpha + row;
    reach_ = sweep.reach + row;
    targets_ = sweep.targets ? sweep.targets + row : nullptr;
    node_ = sweep.node + row;
    onset_ = sweep.starting + row;
    surprise_ = sweep.surprise ? sweep.surprise + row : nullptr;
    memset(onset_, 0, length_ * sizeof(double));
    is_possible_ = alpha_[length_ - 1] != -Limits<double>::kInfinity;
    grad_output_ = !is_possible_       ? 0
                   : sweep.grad_output ? static_cast<const Real*>(sweep.grad_output)[track]
                                       : 1;
    carry_ = total_ = is_possible_;
  }

  // No row before this one is needed, whatever the nodes turn out to be.
  static int64_t reach_of(const SemicrfProblem& problem, const SemicrfReverseSweep& sweep,
                          int64_t track, int64_t col0) {
    int64_t first = col0;
    for (int c = 0; c < columns_before(length_of(problem, track), col0); ++c) {
      const int64_t at = track * problem.frames + col0 + c;
      const int32_t partner = sweep.targets ? partner_of(sweep.targets[at]) : -1;
      first = lesser<int64_t>(first, lesser(sweep.reach[at], partner < 0 ? INT32_MAX : partner));
    }
    return first;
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
    write_frames(col0, count);
    finish(tile, window, needed);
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
    finish(tile, window, needed);
    return needed;
  }

 private:
  static constexpr int kStayCutoff = 78;  // nats; a product with less could be denormal as a float

  void open(int64_t col0, int count) {
    base_ = find_base(alpha_, col0 - 1, -1, lesser(col0, problem_->band + 1));
    // The probability that crosses any step is 1. `total_` is what rounding has made of that, and
    // dividing by it keeps errors from piling up along a long track.
    drift_ = total_ > 0 ? total_ : 1;
    correction_ = 1 / drift_;
    total_ -= carry_;
    Real diag[kTile], gain[kTile], skip[kTile];
    frames_.diag(col0, diag);
    frames_.skip(col0 - 1, skip);
    softplus_and_sigmoid(diag, gain, single_);
    ends_ = 0;
    for (int c = 0; c < kTile; ++c) {
      const int64_t frame = col0 + c;
      const double level = c < count ? alpha_[frame] - gain[c] - base_ : 0;
      split_level(level, high_[c], low_[c]);
      weight_[c] = 0;
      const bool reached = frame > 0 && c < count && level != -Limits<double>::kInfinity;
      const double lead = reached ? alpha_[frame - 1] - base_ + skip[c] - level : -kStayCutoff - 1;
      stay_[c] = lead > 0 ? 0 : lead;
      if (targets_ && c < count) ends_ |= Columns{partner_of(targets_[frame]) >= 0} << c;
    }
    for (int c = 0; c < kTile; c += kLanes<double>) {
      store(stay_ + c, exp_flushed<double, -kStayCutoff>(load(stay_ + c)));
    }
  }

  void write_frames(int64_t col0, int count) const {
    Real offset[kTile];
    frames_.offset(col0, offset);
    for (int c = 0; c < count; ++c) {
      const int64_t frame = col0 + c;
      const double node = node_[frame], skipped = node * stay_[c];
      const bool may_end = frame > 0 && offset[c] != -Limits<Real>::kInfinity;
      write_frame(*sweep_, problem_->frames, track_, frame, grad_output_, node * single_[c],
                  skipped, onset_[frame], may_end ? node - skipped : 0);
    }
  }

  void settle(int64_t frame, int c, double mass) {
    total_ -= onset_[frame];
    const double starting = onset_[frame] + mass, node = starting + carry_;
    onset_[frame] = starting * correction_;
    node_[frame] = node * correction_;
    carry_ = !(node < 1e-200) ? node * stay_[c] : 0;
    if (!(node < Limits<Real>::kNegligible)) {
      weight_[c] = Real(node_[frame]);
      earliest_ = lesser<int64_t>(earliest_, reach_[frame]);
    }
    if (ends_ >> c & 1) earliest_ = lesser<int64_t>(earliest_, partner_of(targets_[frame]));
  }

  static void include(Window& needed, int r) {
    needed.begin = lesser(needed.begin, r / kStrip * kStrip);
    needed.end = greater(needed.end, (r / kStrip + 1) * kStrip);
  }

  // Overwrites a row with P and returns its sum. Columns before `first` hold none.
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
      store(&tile.at[r][c], probability);
    }
    if (!any_reaches(mass, splat(Limits<Real>::kNegligible))) return 0;
    include(needed, r);
    if (surprise_ && row0 + r < length_) surprise_[row0 + r] += sum_lanes<Real>(surprise);
    return sum_lanes<Real>(mass) * drift_;
  }

  // Turns the needed rows from probabilities into gradients.
  void finish(Tile<Real>& tile, Window window, Window& needed) const {
    if (!sweep_->grad_output) return;
    for (Columns left = is_possible_ ? ends_ : 0; left; left &= left - 1) {
      const int c = __builtin_ctzll(left);
      const int64_t r = partner_of(targets_[window.col0 + c]) - window.row0;
      if (r < window.begin || r >= window.end) continue;
      tile.at[r][c] -= 1;
      include(needed, int(r));
    }
    if (sweep_->duration && needed.begin < needed.end) add_durations(tile, needed);
    for (int r = needed.begin; r < needed.end; ++r) {
      SEMICRF_UNROLL
      for (int c = 0; c < kTile; c += kLanes<Real>) {
        store(&tile.at[r][c], load(&tile.at[r][c]) * grad_output_);
      }
    }
  }

  // Rows a whole vector apart go to the same lanes, so no load straddles a recent store.
  void add_durations(const Tile<Real>& tile, Window needed) const {
    Real sums[2 * kTile] = {};  // at kTile + c - r
    for (int phase = 0; phase < kLanes<Real>; ++phase) {
      for (int r = needed.begin + phase; r < needed.end; r += kLanes<Real>) {
        SEMICRF_UNROLL
        for (int c = 0; c < kTile; c += kLanes<Real>) {
          store(sums + kTile + c - r, load(sums + kTile + c - r) + load(&tile.at[r][c]));
        }
      }
    }
    int64_t* table = sweep_->duration + track_ * problem_->durations;
    const int64_t corner = needed.col0 - needed.row0 - kTile;
    for (int n = int(greater<int64_t>(1 - corner, 0)); n < 2 * kTile; ++n) {
      if (!(fabs(sums[n]) <= 2 * problem_->frames))
        continue;  // Python marks a track that holds a NaN
      table[lesser(corner + n, problem_->durations - 1)] += int64_t(sums[n] * sweep_->units);
    }
  }

  alignas(64) Real high_[kTile], low_[kTile], weight_[kTile];
  double stay_[kTile], single_[kTile];
  FrameScores<Real> frames_;
  const SemicrfProblem* problem_;
  const SemicrfReverseSweep* sweep_;
  const double* alpha_;
  const int32_t *reach_, *targets_;
  double *node_, *onset_, *surprise_;
  double base_, carry_, total_, drift_, correction_;
  int64_t track_, length_, earliest_;
  Columns ends_;  // where an interval of the path ends
  Real grad_output_;
  bool is_possible_;
};

}  // namespace semicrf::SEMICRF_ISA
