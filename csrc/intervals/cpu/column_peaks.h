// The largest score in each column of the far tiles of a track-last tensor.
//
// A group of tracks uses only part of each cache line, so its tiles come in slowly. This pass reads
// all tracks at once, in the order of memory, and then lets a sweep leave most tiles alone.
#pragma once

#include "../../simd/threads.h"
#include "tile.h"

namespace semicrf::SEMICRF_ISA {

template <class Real>
class ColumnPeaks {
 public:
  ColumnPeaks(const SemicrfProblem& problem, bool transposed)
      : problem_(problem),
        transposed_(transposed),
        blocks_(ceil_div<int64_t>(problem.frames, kTile)),
        distances_(count_distances(problem)),
        peaks_(blocks_ * distances_ * problem.tracks * kTile) {}

  // By column; null for a tile that was not measured.
  Real* peaks(int64_t track, Window window) const {
    const int64_t distance = llabs(window.row0 - window.col0) / kTile - kNearest;
    if (distance < 0 || distance >= distances_) return nullptr;
    const int64_t tile = window.col0 / kTile * distances_ + distance;
    return &peaks_[(tile * problem_.tracks + track) * kTile];
  }

  template <class Stored>
  int run(const SemicrfContext& context) {
    if (distances_ == 0) return SEMICRF_OK;
    WorkQueue queue;
    return run_on_threads(context, lesser<int64_t>(context.threads, blocks_), [&] {
      Buffer<Real> scratch(kTile * width());
      for (int64_t n = queue.take(); n < blocks_; n = queue.take()) {
        const int64_t col0 = (transposed_ ? n : blocks_ - 1 - n) * kTile;  // the most work first
        for_band(col0, problem_.band, problem_.frames, transposed_, [&](Window window) {
          if (peaks(0, window)) measure<Stored>(window, scratch.data());
        });
      }
    });
  }

 private:
  static constexpr int kNearest = 2;  // the tile beside the diagonal nearly always matters

  static int64_t count_distances(const SemicrfProblem& problem) {
    const SemicrfArray& scores = problem.scores;
    if (!scores.data || scores.stride[0] != 1 || problem.tracks < kLanes<Real>) return 0;
    if (has_terms(problem)) return 0;  // the peaks would not bound the sums
    return greater<int64_t>(ceil_div<int64_t>(problem.band, kTile) + 1 - kNearest, 0);
  }

  int64_t width() const { return ceil_div<int64_t>(problem_.tracks, kLanes<Real>) * kLanes<Real>; }

  // `top` is scratch, [column][width]. The last vector of tracks steps back over its neighbour in
  // the tensor, but not in `top`. A NaN counts as +inf.
  template <class Stored>
  void measure(Window window, Real* top) const {
    const int64_t tracks = problem_.tracks, last = tracks - kLanes<Real>, width = this->width();
    const int64_t row_step = problem_.scores.stride[transposed_ ? 2 : 1];
    const int64_t column_step = problem_.scores.stride[transposed_ ? 1 : 2];
    const Stored* corner = static_cast<const Stored*>(problem_.scores.data) +
                           window.row0 * row_step + window.col0 * column_step;
    const int rows = lesser(window.end, columns_before(problem_.frames, window.row0));
    const int columns = columns_before(problem_.frames, window.col0);
    const auto take = [&](int r, int c, int64_t ahead) __attribute__((always_inline)) {
      for (int64_t t = 0; t < width; t += kLanes<Real>) {
        const Stored* scores = corner + r * row_step + c * column_step + lesser(t, last);
        prefetch(scores, ahead);
        const Vec<Real> score = lesser(widen(scores), splat(Limits<Real>::kInfinity));
        store(top + c * width + t, greater(score, load(top + c * width + t)));
      }
    };
    for (int64_t n = 0; n < kTile * width; ++n) top[n] = -Limits<Real>::kInfinity;
    if (column_step < row_step) {
      for (int r = window.begin; r < rows; ++r) {
        for (int c = 0; c < columns; ++c) take(r, c, row_step);
      }
    } else {
      for (int c = 0; c < columns; ++c) {
        for (int r = window.begin; r < rows; ++r) take(r, c, column_step);
      }
    }
    Real* by_track = peaks(0, window);
    for (int64_t t = 0; t < tracks; ++t) {
      const int64_t lane = t < last ? t : t + width - tracks;
      for (int c = 0; c < kTile; ++c) by_track[t * kTile + c] = top[c * width + lane];
    }
  }

  const SemicrfProblem& problem_;
  const bool transposed_;
  const int64_t blocks_, distances_;
  Buffer<Real> peaks_;
};

}  // namespace semicrf::SEMICRF_ISA
