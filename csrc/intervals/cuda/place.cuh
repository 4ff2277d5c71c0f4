// A thread block's share of the work: one block of frames of one track.
//
// Its frames are the columns of each tile, and the rows are the frames that they depend on: onsets,
// or offsets if `transposed`, which is when a sweep runs from the last frame to the first.
#pragma once

#include "warp.cuh"

namespace semicrf::gpu {

constexpr int kThreads = 128;

template <class Real>
constexpr int kTile = 256 / sizeof(Real);

template <class Real, int kPadding>
struct alignas(16) Tile {
  Real at[kTile<Real>][kTile<Real> + kPadding];
};

template <class Real>
struct Place {
  static constexpr int kSide = kTile<Real>;
  // A pass over a tile gives each thread one column of a band of rows.
  static constexpr int kParts = kThreads / kSide, kPartRows = kSide / kParts;

  const SemicrfProblem& problem;
  int64_t track, row;  // row: where the track starts in a [tracks, frames] array
  int length, col0;
  bool transposed;

  SEMICRF_DEVICE Place(const SemicrfProblem& problem, int64_t track, int col0, bool transposed)
      : problem(problem),
        track(track),
        row(track * problem.frames),
        length(length_of(problem.lengths, problem.frames, track)),
        col0(col0),
        transposed(transposed) {}

  static SEMICRF_DEVICE int column() { return threadIdx.x % kSide; }
  static SEMICRF_DEVICE int first_row() { return threadIdx.x / kSide * kPartRows; }
  SEMICRF_DEVICE int count() const { return lesser(kSide, length - col0); }

  // How many tiles beside the diagonal one lie within the band.
  SEMICRF_DEVICE int farthest() const {
    const int beyond = transposed ? greater(length - col0 - kSide, 0) : col0;
    return ceil_div(lesser(int(problem.band), beyond), kSide);
  }

  SEMICRF_DEVICE int row0(int distance) const {
    return col0 + (transposed ? kSide : -kSide) * distance;
  }

  // offset - onset, or 0 if the pair is no interval.
  SEMICRF_DEVICE int span(int onset, int offset) const {
    return offset > onset && offset - onset <= int(problem.band) && offset < length ? offset - onset
                                                                                    : 0;
  }

  // 0 in the padding, as is the next.
  SEMICRF_DEVICE Real read(const void* values, int frame) const {
    return values && frame < length ? static_cast<const Real*>(values)[row + frame] : Real(0);
  }

  SEMICRF_DEVICE Real skip(int frame) const {
    const bool exists = problem.skip && frame >= 0 && frame + 1 < length;
    return exists ? static_cast<const Real*>(problem.skip)[row - track + frame] : Real(0);
  }

  // An interval's score with the duration, onset and offset scores added, in that order.
  SEMICRF_DEVICE Real with_terms(Real score, int onset, int offset) const {
    if (problem.duration) {
      const int64_t entry = lesser<int64_t>(offset - onset, problem.durations - 1);
      score += static_cast<const Real*>(problem.duration)[track * problem.durations + entry];
    }
    return score + read(problem.onset, onset) + read(problem.offset, offset);
  }

  // Each block of frames works relative to the nearest finite value that was solved before it.
  SEMICRF_DEVICE double base_before(const double* values, int first) const {
    return find_base(values, row + first - 1, -1, lesser<int64_t>(first, problem.band + 1));
  }

  SEMICRF_DEVICE double base_after(const double* values, int first) const {
    const int64_t count = lesser<int64_t>(length - first - kSide, problem.band + 1);
    return find_base(values, row + first + kSide, 1, count);
  }

  SEMICRF_DEVICE Real relative(const double* values, int frame, double base) const {
    return frame < length ? Real(values[row + frame] - base) : Real(0);
  }
};

}  // namespace semicrf::gpu
