// A track's per-frame inputs, and the scores that they add to a tile.
#pragma once

#include "tile.h"

namespace semicrf::SEMICRF_ISA {

template <class Real>
class FrameScores {
 public:
  FrameScores() = default;
  FrameScores(const SemicrfProblem& problem, int64_t track)
      : problem_(&problem), track_(track), length_(length_of(problem, track)) {}

  int64_t length() const { return length_; }
  int64_t row() const { return track_ * problem_->frames; }

  // Each of these reads a block's worth, with 0 outside the track.
  void diag(int64_t first, Real* to) const { read(problem_->diag, row(), first, length_, to); }
  void offset(int64_t first, Real* to) const { read(problem_->offset, row(), first, length_, to); }
  void skip(int64_t first, Real* to) const {
    read(problem_->skip, row() - track_, first, length_ - 1, to);
  }

  // Adds the duration, onset and offset scores, in that order, and masks what is no interval.
  void complete(Tile<Real>& tile, Window window, bool transposed) const {
    if (has_terms(*problem_)) add_terms(tile, window, transposed);
    mask(tile, window, length_, problem_->band, transposed);
  }

 private:
  static void read(const void* values, int64_t row, int64_t first, int64_t end, Real* to) {
    const Real* from = static_cast<const Real*>(values);
    if (from && first >= 0 && first + kTile <= end) {
      memcpy(to, from + row + first, kTile * sizeof(Real));
      return;
    }
    for (int c = 0; c < kTile; ++c) {
      to[c] = from && first + c >= 0 && first + c < end ? from[row + first + c] : 0;
    }
  }

  void add_terms(Tile<Real>& tile, Window window, bool transposed) const {
    const SemicrfProblem& problem = *problem_;
    Real down[kTile], across[kTile], by_distance[2 * kTile] = {};  // at kTile + c - r
    read(transposed ? problem.offset : problem.onset, row(), window.row0, length_, down);
    read(transposed ? problem.onset : problem.offset, row(), window.col0, length_, across);
    if (problem.duration) {
      const Real* table = static_cast<const Real*>(problem.duration) + track_ * problem.durations;
      const int64_t corner = window.col0 - window.row0 - kTile;
      for (int n = 0; n < 2 * kTile; ++n) {
        by_distance[n] = table[lesser<int64_t>(llabs(corner + n), problem.durations - 1)];
      }
    }
    for (int r = window.begin; r < window.end; ++r) {
      SEMICRF_UNROLL
      for (int c = 0; c < kTile; c += kLanes<Real>) {
        const Vec<Real> score = load(&tile.at[r][c]) + load(by_distance + kTile + c - r);
        const Vec<Real> column = load(across + c);
        store(&tile.at[r][c], transposed ? score + column + down[r] : score + down[r] + column);
      }
    }
  }

  const SemicrfProblem* problem_;
  int64_t track_, length_;
};

// softplus(diag), which is what a node adds to a sum over paths, and sigmoid(diag).
template <class Real, int kCount = kTile>
SEMICRF_INLINE void softplus_and_sigmoid(const Real* diag, Real* gain, double* single = nullptr) {
  for (int c = 0; c < kCount; c += kLanes<Real>) {
    const Vec<Real> x = load(diag + c);
    const Vec<Real> small = exp_flushed<Real, -80>(x < 0 ? x : -x);
    store(gain + c, (x > 0 ? x : Vec<Real>{}) + log1p_unit<Real>(small));
    if (!single) continue;
    Real numerator[kLanes<Real>], rest[kLanes<Real>];
    store(numerator, x < 0 ? small : splat(Real(1)));
    store(rest, small);
    for (int n = 0; n < kLanes<Real>; n += kLanes<double>) {
      store(single + c + n, load_wide(numerator + n) / (1 + load_wide(rest + n)));
    }
  }
}

}  // namespace semicrf::SEMICRF_ISA
