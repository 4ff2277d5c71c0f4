// The dense score source: tiles read in place from a [track, onset, offset] tensor of any strides.
//
// A dense gradient is zeroed on huge pages, and only what is not zero is then written. On real
// music, five pages in six stay zero.
#pragma once

#include "column_peaks.h"
#include "frame_scores.h"

namespace semicrf::SEMICRF_ISA {

// The most tracks in a group: their tiles then fit the second-level cache.
template <class Real>
constexpr int kLargestGroup = 192 / sizeof(Real);

// Copies between a tensor and a group's tiles, always with vectors along the contiguous axis.
//
// A gradient comes zeroed, so vectors of zeros are not written. Adding 0 to the others keeps the
// sign of a zero independent of its neighbours.
template <class Stored, bool kWrite>
class TileCopy {
 public:
  using Real = RealOf<Stored>;

  TileCopy(const SemicrfArray& array, int64_t band, bool transposed, Group group, Window window)
      : track_step_(array.stride[0]),
        row_step_(array.stride[transposed ? 2 : 1]),
        column_step_(array.stride[transposed ? 1 : 2]),
        corner_(static_cast<Stored*>(array.data) + group.first * track_step_ +
                window.row0 * row_step_ + window.col0 * column_step_),
        tracks_(group.count),
        begin_(window.begin),
        end_(lesser(window.end, columns_before(group.longest, window.row0))),
        columns_(columns_before(group.longest, window.col0)),
        corner_duration_(window.col0 - window.row0),
        band_(band),
        above_(window.diagonal() && !transposed),
        below_(window.diagonal() && transposed) {}

  // `wanted` is by track; null stands for everything. Tiles with no such column may be left out.
  void run(Tile<Real>* tiles, const Columns* wanted = nullptr) const {
    const bool together = track_step_ == 1 && tracks_ > 1;
    if (together) across_tracks(tiles, wanted);
    for (int t = 0; t < tracks_; ++t) {
      if (wanted && few(wanted[t])) {
        if (wanted[t]) pick_columns(tiles[t], t, wanted[t]);
      } else if (together) {
        continue;
      } else if (row_step_ == 1 && column_step_ != 1) {
        across_rows(tiles[t], t);
      } else {
        along_rows(tiles[t], t);
      }
    }
  }

 private:
  static constexpr int kWidth = kLanes<Real>, kRowsAhead = 2;

  Stored* address(int track, int r, int c) const {
    return corner_ + track * track_step_ + r * row_step_ + c * column_step_;
  }

  // Moves `count` tile vectors, `step` apart, which hold the columns from c on. In the tensor,
  // each column is one contiguous run of `count` values.
  SEMICRF_INLINE void move_square(Stored* stored, int c, Real* real, int64_t step,
                                  int count) const {
    Vec<Real> square[kWidth];
    decltype(square[0] != 0) nonzero = {};
    SEMICRF_UNROLL
    for (int n = 0; n < kWidth; ++n) {
      if constexpr (kWrite) {
        square[n] = load(real + lesser(n, count - 1) * step) + 0;
        nonzero |= square[n] != 0;
      } else {
        const Stored* run = stored + lesser(n, columns_ - c - 1) * column_step_;
        square[n] = gather(run, 1, count);
        // Sixteen streams with gaps in them are more than the hardware's prefetcher follows.
        prefetch(run, kRowsAhead * row_step_ + count - 1);
      }
    }
    const uint32_t held = kWrite ? lanes_of(nonzero) : 1;
    if (!held) return;
    transpose(square);
    SEMICRF_UNROLL
    for (int n = 0; n < kWidth; ++n) {
      if constexpr (kWrite) {
        if (c + n < columns_ && held >> n & 1)
          scatter(stored + n * column_step_, 1, count, square[n]);
      } else {
        if (n < count) store(real + n * step, square[n]);
      }
    }
  }

  // A last, partial square steps back over its neighbour, which keeps its vectors whole.
  static int whole_start(int start, int first, int end) {
    return greater(first, lesser(start, end - kWidth));
  }

  void across_tracks(Tile<Real>* tiles, const Columns* wanted) const {
    constexpr int64_t kStep = sizeof(Tile<Real>) / sizeof(Real);
    const int count = lesser(tracks_, kWidth);
    int starts[kLargestGroup<Real>], squares = 0;
    for (int t = 0; t < tracks_; ++t) {
      if (wanted && few(wanted[t])) continue;
      starts[squares++] = whole_start(t, 0, tracks_);
      t += kWidth - 1;
    }
    for (int c = 0; c < columns_; c += kWidth) {
      const int end = above_ ? lesser(end_, c + kWidth) : end_;
      for (int r = below_ ? greater(begin_, c) : begin_; r < end; ++r) {
        for (int n = 0; n < squares; ++n) {
          const int t = starts[n];
          move_square(address(t, r, c), c, &tiles[t].at[r][c], kStep, count);
        }
      }
    }
  }

  // Up to this many columns are quicker to read value by value.
  static bool few(Columns columns) { return __builtin_popcountll(columns) <= 4; }

  // The other columns become -inf.
  void pick_columns(Tile<Real>& tile, int t, Columns columns) const {
    for (auto& row : tile.at) {
      for (int c = 0; c < kTile; c += kWidth) store(row + c, splat(-Limits<Real>::kInfinity));
    }
    for (int c = 0; c < columns_; ++c) {
      if (!(columns >> c & 1)) continue;
      for (int r = begin_; r < end_; r += kWidth) {
        const Vec<Real> scores = gather(address(t, r, c), row_step_, end_ - r);
        for (int n = 0; n < lesser(end_ - r, kWidth); ++n) tile.at[r + n][c] = scores[n];
      }
    }
  }

  void across_rows(Tile<Real>& tile, int t) const {
    for (int c = 0; c < columns_; c += kWidth) {
      for (int next = begin_; next < end_; next += kWidth) {
        const int r = whole_start(next, begin_, end_);
        move_square(address(t, r, c), c, &tile.at[r][c], kTile, lesser(end_ - r, kWidth));
      }
    }
  }

  void along_rows(Tile<Real>& tile, int t) const {
    for (int r = begin_; r < end_; ++r) {
      if constexpr (kWrite) {
        write_row(tile.at[r], t, r);
      } else {
        for (int c = 0; c < columns_; c += kWidth) {
          store(&tile.at[r][c], gather(address(t, r, c), column_step_, columns_ - c));
        }
      }
    }
  }

  // Only within the band: in the gradient of a banded source, the rest is other rows' memory.
  SEMICRF_INLINE void write_row(const Real* row, int t, int r) const {
    const int64_t duration = corner_duration_ - r;  // of column 0
    const int first = int(greater<int64_t>(1 - duration, 0));
    const int end = int(greater<int64_t>(lesser<int64_t>(band_ + 1 - duration, columns_), 0));
    for (int c = first; c < end; c += kWidth) {
      const int start = whole_start(c, first, end);
      const Vec<Real> values = gather(row + start, 1, end - start) + 0;
      if (lanes_of(values != 0)) scatter(address(t, r, start), column_step_, end - start, values);
    }
  }

  const int64_t track_step_, row_step_, column_step_;
  Stored* const corner_;
  const int tracks_, begin_, end_, columns_;
  const int64_t corner_duration_, band_;
  const bool above_, below_;  // only that side of the diagonal holds intervals
};

template <class Stored>
class Dense {
 public:
  using Value = Stored;
  using Real = RealOf<Stored>;
  class Gradient;
  static constexpr bool kFused = false;

  // Tracks that share cache lines are swept together. A track's arithmetic does not depend on its
  // group.
  static int group_size(const SemicrfProblem& problem, int threads) {
    if (problem.scores.stride[0] != 1) return 1;
    const int64_t largest = kLargestGroup<Real>;
    const int64_t groups = ceil_div(problem.tracks, largest * threads) * threads;
    return int(ceil_div(problem.tracks, groups));
  }

  Dense(const SemicrfProblem& problem, int group_size, Use use)
      : problem_(problem), transposed_(use.transposed), tiles_(group_size) {}

  void bind(Group group) { group_ = group; }
  void open(int64_t /*col0*/) {}

  Tile<Real>* tiles(Window window, const Columns* wanted = nullptr) {
    TileCopy<Stored, false>(problem_.scores, problem_.band, transposed_, group_, window)
        .run(tiles_.data(), wanted);
    for (int t = 0; t < group_.count; ++t) {
      if (wanted && !wanted[t]) continue;
      FrameScores<Real>(problem_, group_.first + t).complete(tiles_[t], window, transposed_);
    }
    return tiles_.data();
  }

  // Folds a tile off the diagonal into each track's block, if its column peaks leave that open.
  template <class Block>
  void fold_into(Block* blocks, Window window, const ColumnPeaks<Real>& column_peaks) {
    Columns wanted[kLargestGroup<Real>];
    for (int t = 0; t < group_.count; ++t) {
      const Real* peaks = column_peaks.peaks(group_.first + t, window);
      const bool inside = greater(window.row0, window.col0) < length_of(problem_, group_.first + t);
      wanted[t] = !inside ? 0 : peaks ? blocks[t].contenders(peaks, window) : kAllColumns;
    }
    tiles(window, wanted);
    for (int t = 0; t < group_.count; ++t) {
      if (wanted[t]) blocks[t].fold(tiles_[t], window);
    }
  }

 private:
  const SemicrfProblem& problem_;
  const bool transposed_;
  Buffer<Tile<Real>> tiles_;
  Group group_{};
};

// Writes tiles of score gradients into the zeroed dense gradient.
template <class Stored>
class Dense<Stored>::Gradient {
 public:
  struct Sums {  // no tile adds to another's gradient
    Sums(const SemicrfProblem&, const SemicrfReverseSweep&) {}
  };

  Gradient(Dense& source, const SemicrfReverseSweep& sweep, Sums&)
      : source_(source), sweep_(sweep) {}

  void open() {}
  void close() {}

  // `needed` is, for each track, the part of the window that holds anything.
  void add(Window window, const Window* needed) {
    for (int t = 0; t < source_.group_.count; ++t) {
      for (int r = window.begin; r < window.end; ++r) {
        if (r >= needed[t].begin && r < needed[t].end) continue;
        memset(source_.tiles_[t].at[r], 0, kTile * sizeof(Real));
      }
    }
    TileCopy<Stored, true>(sweep_.dscores, source_.problem_.band, false, source_.group_, window)
        .run(source_.tiles_.data());
  }

 private:
  Dense& source_;
  const SemicrfReverseSweep& sweep_;
};

}  // namespace semicrf::SEMICRF_ISA
