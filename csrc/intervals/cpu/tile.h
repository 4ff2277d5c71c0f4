// The square of interval scores that a source hands to a sweep.
//
// Columns are the frames being solved and rows the frames they depend on: rows are onsets, except
// in a sweep that runs from the last frame to the first, which sees the scores transposed.
//
// A tile is 48 wide: three AVX-512 vectors, and a multiple of every register patch.
#pragma once

#include "../../simd/storage.h"
#include "../levels.h"
#include "../path.h"

namespace semicrf::SEMICRF_ISA {

constexpr int kTile = 48;  // three AVX-512 vectors
constexpr int kStrip = 8;  // rows are produced, and left out, in multiples of this

template <class Real>
struct alignas(64) Tile {
  Real at[kTile][kTile];
};

using Columns = uint64_t;  // a set, by bits
constexpr Columns kAllColumns = (Columns{1} << kTile) - 1;

// Rows [begin, end) of the tile whose corner is the frames (row0, col0).
struct Window {
  int64_t row0, col0;
  int begin, end;

  bool diagonal() const { return row0 == col0; }
};

SEMICRF_INLINE int64_t length_of(const SemicrfProblem& problem, int64_t track) {
  return semicrf::length_of(problem.lengths, problem.frames, track);
}

// How many of a block's columns lie before `length`; not positive if none does.
SEMICRF_INLINE int columns_before(int64_t length, int64_t col0) {
  return int(lesser<int64_t>(kTile, length - col0));
}

// The whole strips of a tile that cover the frames [first, last).
SEMICRF_INLINE Window window_over(int64_t row0, int64_t col0, int64_t first, int64_t last) {
  const int begin = int(greater<int64_t>(first - row0, 0));
  const int end = int(lesser<int64_t>(last - row0, kTile));
  return {row0, col0, begin / kStrip * kStrip, ceil_div(end, kStrip) * kStrip};
}

// Calls visit(window) for each tile above the diagonal one, back to row `first`, nearest first.
template <class Visit>
SEMICRF_INLINE void for_earlier_rows(int64_t col0, int64_t first, Visit visit) {
  for (int64_t row0 = col0 - kTile; row0 >= 0 && row0 + kTile > first; row0 -= kTile) {
    visit(window_over(row0, col0, first, col0));
  }
}

// Calls visit(window) for each tile off the diagonal that a block of columns depends on.
template <class Visit>
SEMICRF_INLINE void for_band(int64_t col0, int64_t band, int64_t length, bool transposed,
                             Visit visit) {
  if (!transposed) return for_earlier_rows(col0, col0 - band, visit);
  const int64_t last = lesser(col0 + kTile + band, length);
  for (int64_t row0 = col0 + kTile; row0 < last; row0 += kTile) {
    visit(window_over(row0, col0, row0, last));
  }
}

// Overwrites with -inf all that is no interval: offset <= onset, beyond the band, or padding.
template <class Real>
void mask(Tile<Real>& tile, Window window, int64_t length, int64_t band, bool transposed) {
  const int64_t first = window.row0 + window.begin, last = window.row0 + window.end - 1;
  const int64_t last_column = window.col0 + kTile - 1;
  const int64_t longest = transposed ? last - window.col0 : last_column - first;
  if (!window.diagonal() && longest <= band && greater(last, last_column) < length) return;
  for (int r = window.begin; r < window.end; ++r) {
    const int64_t row = window.row0 + r;
    const int64_t from = transposed ? row - band : row + 1;
    const int64_t to = row >= length ? 0 : transposed ? row : lesser(row + band + 1, length);
    for (int c = 0; c < kTile; c += kLanes<Real>) {
      const auto column = count_from(Int<Real>(window.col0 + c));
      const auto none = splat(-Limits<Real>::kInfinity);
      const auto score = column >= Int<Real>(from) ? load(&tile.at[r][c]) : none;
      store(&tile.at[r][c], column < Int<Real>(to) ? score : none);
    }
  }
}

// values - base for the window's rows; 0 for padding.
template <class Real>
SEMICRF_INLINE void rebase_rows(const double* values, double base, Window window, int64_t length,
                                Real (&relative)[kTile]) {
  const int valid = int(lesser<int64_t>(window.end, length - window.row0));
  for (int r = window.begin; r < valid; ++r) relative[r] = Real(values[window.row0 + r] - base);
  for (int r = greater(valid, window.begin); r < window.end; ++r) relative[r] = 0;
}

// The columns, given their peaks, where score + (values[row] - base) may reach bar + margin or be
// NaN.
template <class Real>
Columns may_reach(const Real* peaks, const double* values, double base, Window window,
                  int64_t length, const Real* bar, Real margin) {
  double top = -Limits<double>::kInfinity;
  for (int r = window.begin; r < lesser(window.end, columns_before(length, window.row0)); ++r) {
    top = greater(lesser(values[window.row0 + r], Limits<double>::kInfinity), top);
  }
  Columns found = 0;
  for (int c = 0; c < kTile; c += kLanes<Real>) {
    const Vec<Real> term = load(peaks + c) + Real(top - base), bound = load(bar + c) + margin;
    if (any_reaches(term, bound)) found |= Columns{lanes_of(~(term < bound))} << c;
  }
  return found;
}

// The largest score of each strip, by column. A NaN counts as +inf.
template <class Real>
struct alignas(64) StripPeaks {
  Real at[kTile / kStrip][kTile];

  void measure(const Tile<Real>& tile, Window window) {
    for (int r0 = window.begin; r0 < window.end; r0 += kStrip) {
      for (int c = 0; c < kTile; c += kLanes<Real>) {
        Vec<Real> top = splat(-Limits<Real>::kInfinity);
        SEMICRF_UNROLL
        for (int r = r0; r < r0 + kStrip; ++r) {
          top = greater(lesser(load(&tile.at[r][c]), splat(Limits<Real>::kInfinity)), top);
        }
        store(&at[r0 / kStrip][c], top);
      }
    }
  }
};

// What a sweep asks of its source.
struct Use {
  bool transposed;
  int banks;     // how many blocks' tiles are kept, made ahead while threads share a track
  bool bounded;  // tiles off the diagonal are asked for with the block that needs them
};

// The tracks that one thread sweeps side by side.
struct Group {
  int64_t first;
  int count;
  int64_t longest;
};

inline Group group_at(const SemicrfProblem& problem, int64_t first, int size) {
  Group group{first, int(lesser<int64_t>(size, problem.tracks - first)), 0};
  for (int t = 0; t < group.count; ++t) {
    group.longest = greater<int64_t>(group.longest, length_of(problem, first + t));
  }
  return group;
}

}  // namespace semicrf::SEMICRF_ISA
