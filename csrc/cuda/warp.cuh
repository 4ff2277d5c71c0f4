// Types and warp-wide steps that all CUDA kernels use.
#pragma once

#include <cuda_bf16.h>
#include <cuda_fp16.h>
#include <cuda_runtime.h>

#include "../common.h"

#define SEMICRF_DEVICE __device__ __forceinline__
// Without the 1, ptxas spills a few values to fit one more block on a multiprocessor.
#define SEMICRF_BLOCK_OF(warps) __launch_bounds__(32 * (warps), 1)

namespace semicrf::gpu {

constexpr int kTile = 32;  // a warp holds a tile, one column to a lane
constexpr unsigned kAllLanes = 0xffffffffu;

// The block's shared memory. The host shim of the tests brings its own, which starts poisoned.
#ifndef SEMICRF_SHARED
#define SEMICRF_SHARED(Layout, name) __shared__ Layout name
#endif

template <class Real>
struct alignas(16) Quad {
  Real at[4];
};

// Rows of 36 values keep quads aligned, and spread eight rows, or eight tiles, over all banks.
template <class Real>
struct alignas(16) Tile {
  Real at[kTile][kTile + 4];
  Real padding[4];

  SEMICRF_DEVICE Quad<Real> quad(int r, int c) const {
    return *reinterpret_cast<const Quad<Real>*>(&at[r][c]);
  }
};

SEMICRF_DEVICE float exponential(float x) { return expf(x); }
SEMICRF_DEVICE double exponential(double x) { return exp(x); }
SEMICRF_DEVICE float logarithm(float x) { return logf(x); }
SEMICRF_DEVICE double logarithm(double x) { return log(x); }
SEMICRF_DEVICE float logarithm_1p(float x) { return log1pf(x); }
SEMICRF_DEVICE double logarithm_1p(double x) { return log1p(x); }
SEMICRF_DEVICE float root(float x) { return sqrtf(x); }
SEMICRF_DEVICE double root(double x) { return sqrt(x); }

SEMICRF_DEVICE int lane() { return threadIdx.x % kTile; }
SEMICRF_DEVICE int warp() { return threadIdx.x / kTile; }

template <class T>
SEMICRF_DEVICE T from_lane(T value, int source) {
  return __shfl_sync(kAllLanes, value, source);
}

template <class T>
SEMICRF_DEVICE T warp_sum(T value) {
  for (int gap = kTile / 2; gap > 0; gap /= 2) value += __shfl_xor_sync(kAllLanes, value, gap);
  return value;
}

SEMICRF_DEVICE int warp_min(int value) {
  for (int gap = kTile / 2; gap > 0; gap /= 2) {
    value = lesser(value, __shfl_xor_sync(kAllLanes, value, gap));
  }
  return value;
}

// The sum over this lane and those before it.
SEMICRF_DEVICE double warp_prefix_sum(double value) {
  for (int gap = 1; gap < kTile; gap *= 2) {
    const double before = __shfl_up_sync(kAllLanes, value, gap);
    if (lane() >= gap) value += before;
  }
  return value;
}

// A warp's place in its block. A team of Source::kTeam warps works on each track, and member m of
// it holds the m-th tile of each step away from the diagonal.
template <class Source>
struct Seat {
  static constexpr int kTracks = Source::kWarps / Source::kTeam;

  int member;
  int length;   // 0 for a team past the last track
  int longest;  // in the block; every thread loops this far, so that all meet at the barriers
  int band;
  int64_t track, row;  // row: where the track starts in a [tracks, frames] array

  SEMICRF_DEVICE explicit Seat(const SemicrfProblem& problem) {
    const int64_t first = int64_t(blockIdx.x) * kTracks;
    member = warp() % Source::kTeam;
    track = first + warp() / Source::kTeam;
    row = track * problem.frames;
    length = track < problem.tracks ? problem.lengths[track] : 0;
    band = int(problem.band);
    longest = 0;
    for (int64_t t = first; t < lesser<int64_t>(first + kTracks, problem.tracks); ++t) {
      longest = greater(longest, problem.lengths[t]);
    }
  }

  // How many tiles a block of columns depends on, the diagonal one included.
  SEMICRF_DEVICE int tiles(int col0, bool transposed) const {
    const int reach =
        transposed ? lesser(band + kTile, longest - col0) - kTile : lesser(band, col0);
    return 1 + ceil_div(greater(reach, 0), kTile);
  }

  // values[frame] - base; 0 for padding.
  template <class Real>
  SEMICRF_DEVICE Real relative(const double* values, int frame, double base) const {
    return frame < length ? Real(values[row + frame] - base) : Real(0);
  }

  template <class Real>
  SEMICRF_DEVICE Real read(const void* values, int frame) const {
    return frame >= 0 && frame < length ? static_cast<const Real*>(values)[row + frame] : Real(0);
  }
};

// One step of a block of columns: the tiles `first`, `first` + 1, ... away from the diagonal, one
// to each member of a team. Rows are onsets, or offsets if `transposed`.
struct Step {
  int col0, first, tiles;
  bool transposed;

  SEMICRF_DEVICE bool has(int member) const { return first + member < tiles; }

  SEMICRF_DEVICE int row0(int member) const {
    return col0 + (transposed ? kTile : -kTile) * (first + member);
  }

  // offset - onset, or 0 if the pair is no interval.
  SEMICRF_DEVICE int duration(int row, int column, int length, int band) const {
    const int span = transposed ? row - column : column - row;
    return span > 0 && span <= band && greater(row, column) < length ? span : 0;
  }
};

}  // namespace semicrf::gpu
