// Viterbi, a block of columns at a time. From the last frame to the first:
//
//   value[i] = max(value[i+1] + skip[i], value[j] + s(i, j) for i < j <= i + band) + relu(diag[i])
//
// and its mirror image when `forward` is set. On a tie the skip wins, then the lowest frame. A NaN
// never wins, so every link is valid. If margins are asked for, the runner-up is kept too.
#pragma once

#include "frame_scores.h"

namespace semicrf::SEMICRF_ISA {

// One track's block of columns.
template <class Real>
class MaxBlock {
 public:
  using Arguments = SemicrfMaxSweep;

  static bool transposed(const Arguments& sweep) { return !sweep.forward; }

  void open(const SemicrfProblem& problem, const Arguments& sweep, int64_t track, int64_t col0) {
    const FrameScores<Real> frames(problem, track);
    value_ = sweep.value + frames.row();
    links_ = sweep.links + frames.row();
    margin_ = sweep.margin ? static_cast<Real*>(sweep.margin) + frames.row() : nullptr;
    length_ = frames.length();
    col0_ = col0;
    forward_ = sweep.forward;
    frames.diag(col0, gain_);
    frames.skip(col0 - forward_, skip_);
    // Dense scores keep base 0: their sums then round, and tie, exactly as Transkun's do.
    const int64_t solved = problem.scores.data ? 0 : forward_ ? col0 : length_ - col0 - kTile;
    base_ = find_base(value_, forward_ ? col0 - 1 : col0 + kTile, forward_ ? -1 : 1,
                      lesser(solved, problem.band + 1));
    for (int c = 0; c < kTile; ++c) {
      gain_[c] = gain_[c] < 0 ? 0 : gain_[c];
      best_[c] = second_[c] = -Limits<Real>::kInfinity;
      link_[c] = -1;
    }
    if (!margin_) start_from_skips(col0);
  }

  // Among rows with these peaks, the other columns hold no interval that wins.
  Columns contenders(const Real* peaks, Window window) const {
    return may_reach(peaks, value_, base_, window, length_, bar(), Real(0));
  }

  // Tiles come nearest first; their rows are taken in the same direction.
  void fold(const Tile<Real>& tile, Window window) {
    Real from[kTile];
    rebase_rows(value_, base_, window, length_, from);
    for (int c = 0; c < kTile; c += kLanes<Real>) {
      Vec<Real> tops[4];
      for (Vec<Real>& top : tops) top = splat(-Limits<Real>::kInfinity);
      for (int r = window.begin; r < window.end; r += 4) {
        SEMICRF_UNROLL
        for (int n = 0; n < 4; ++n) {
          tops[n] = greater(load(&tile.at[r + n][c]) + from[r + n], tops[n]);
        }
      }
      const Vec<Real> top = greater(greater(tops[0], tops[1]), greater(tops[2], tops[3]));
      if (!any_reaches(top, load(bar() + c))) continue;
      if (margin_) keep_runners_up(tile, window, from, c);
      if (forward_) {
        offer_rows<true>(tile, window, from, c);
      } else {
        offer_rows<false>(tile, window, from, c);
      }
    }
  }

  void solve(const Tile<Real>& tile, int64_t col0) {
    const int count = columns_before(length_, col0);
    for (int n = 0; n < count; ++n) {
      const int c = forward_ ? n : count - 1 - n;
      const Real value = choose(col0 + c, c);
      for (int to = 0; to < kTile; to += kLanes<Real>) {
        Vec<Real> best = load(best_ + to);
        Vec<Int<Real>> link = load(link_ + to);
        const Vec<Real> term = load(&tile.at[c][to]) + value;
        if (margin_) store(second_ + to, greater(lesser(best, term), load(second_ + to)));
        if (forward_) {
          offer<false>(term, col0 + c, best, link);
        } else {
          offer<true>(term, col0 + c, best, link);
        }
        store(best_ + to, best);
        store(link_ + to, link);
      }
    }
  }

 private:
  // What a term has to reach to matter.
  const Real* bar() const { return margin_ ? second_ : best_; }

  void keep_runners_up(const Tile<Real>& tile, Window window, const Real* from, int c) {
    Vec<Real> best = load(best_ + c), second = load(second_ + c);
    for (int r = window.begin; r < window.end; ++r) {
      const Vec<Real> term = load(&tile.at[r][c]) + from[r];
      second = greater(lesser(best, term), second);
      best = greater(term, best);
    }
    store(second_ + c, second);
  }

  // kDescending: this frame is below all that were offered before, so it wins ties.
  template <bool kDescending>
  static SEMICRF_INLINE void offer(Vec<Real> term, int64_t frame, Vec<Real>& best,
                                   Vec<Int<Real>>& link) {
    if constexpr (kDescending) {
      link = term >= best ? splat(Int<Real>(frame)) : link;
    } else {
      link = term > best ? splat(Int<Real>(frame)) : link;
    }
    best = greater(term, best);
  }

  template <bool kDescending>
  void offer_rows(const Tile<Real>& tile, Window window, const Real* from, int c) {
    Vec<Real> best = load(best_ + c);
    Vec<Int<Real>> link = load(link_ + c);
    for (int n = window.begin; n < window.end; ++n) {
      const int r = kDescending ? window.begin + window.end - 1 - n : n;
      offer<kDescending>(load(&tile.at[r][c]) + from[r], window.row0 + r, best, link);
    }
    store(best_ + c, best);
    store(link_ + c, link);
  }

  // A frame's value if it is reached by the skip, relative to the base.
  SEMICRF_INLINE Real by_skip(int64_t frame) const {
    const int64_t neighbour = forward_ ? frame - 1 : frame + 1;
    if (neighbour < 0 || neighbour >= length_) return 0;
    return Real(value_[neighbour] - base_) + skip_[frame - col0_];
  }

  // An interval has to beat the path that only skips through the block, so that path's values let
  // most tiles be dismissed. They are rounded as in `choose`, and so are never above the skip
  // there.
  void start_from_skips(int64_t col0) {
    const int count = columns_before(length_, col0);
    for (int n = 0; n < count; ++n) {
      const int c = forward_ ? n : count - 1 - n;
      const Real skipped = by_skip(col0 + c);
      best_[c] = greater(skipped, best_[c]);
      value_[col0 + c] = base_ + (skipped + gain_[c]);
    }
  }

  // Settles one frame and returns its value, relative to the base.
  SEMICRF_INLINE Real choose(int64_t frame, int c) {
    const Real skipped = by_skip(frame);
    const Real value = greater(best_[c], skipped) + gain_[c];
    links_[frame] = best_[c] > skipped ? int32_t(link_[c]) : -1;
    value_[frame] = base_ + value;
    if (margin_) {
      const bool wins = best_[c] > skipped;
      margin_[frame] = wins ? best_[c] - greater(second_[c], skipped) : skipped - best_[c];
    }
    return value;
  }

  alignas(64) Real best_[kTile], second_[kTile];
  alignas(64) Int<Real> link_[kTile];
  Real gain_[kTile], skip_[kTile];  // the skip that leads to each column
  Real* margin_;
  double* value_;
  int32_t* links_;
  double base_;
  int64_t length_, col0_;
  bool forward_;
};

}  // namespace semicrf::SEMICRF_ISA
