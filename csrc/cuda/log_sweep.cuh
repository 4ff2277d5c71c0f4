// The forward recursion, 32 columns at a time:
//
//   a[j] = logsumexp(alpha[j-1] + skip[j-1], alpha[i] + s(i, j) for j - band <= i < j),  a[0] = 0
//   alpha[j] = a[j] + gain[j]
//
// Each lane folds its column of its warp's tiles into a running (peak, sum). The team's first warp
// merges those and walks the diagonal tile. Frames past a track's length are not touched.
#pragma once

#include "warp.cuh"

namespace semicrf::gpu {

// log(sum) + peak, and the first onset that is not negligible.
template <class Real>
struct LogSum {
  Real peak, sum;
  int earliest;

  SEMICRF_DEVICE void add(Real other_peak, Real other_sum) {
    const bool higher = other_peak > peak;
    const Real ratio = exponential(higher ? peak - other_peak : other_peak - peak);
    sum = higher ? sum * ratio + other_sum : sum + other_sum * ratio;
    peak = higher ? other_peak : peak;
  }

  SEMICRF_DEVICE void fold(const Tile<Real>& tile, Real from, int row0, Real floor) {
    Real top = peak, total = 0;
    for (int r = kTile - 1; r >= 0; --r) {
      const Real term = tile.at[r][lane()] + from_lane(from, r);
      top = greater(term, top);
      if (!(term < floor + Limits<Real>::kLogNegligible)) earliest = lesser(earliest, row0 + r);
    }
    for (int r = 0; r < kTile; ++r) {
      total += exponential(tile.at[r][lane()] + from_lane(from, r) - top);
    }
    add(top, total);
  }
};

template <class Source>
struct LogShared {
  typename Source::Shared source;
  LogSum<typename Source::Real> parts[Source::kWarps - 1][kTile];  // warp 0 has none
};

// log(exp(skipped) + sum * exp(peak)). Only the differences pass through Real.
template <class Real>
SEMICRF_DEVICE double merge_with_skip(double skipped, Real peak, Real sum) {
  if (sum == 0) return skipped;
  const Real lead = Real(skipped - peak);
  if (lead <= 0) return double(peak) + logarithm(sum + exponential(lead));
  return skipped + logarithm_1p(sum * exponential(-lead));
}

// Returns this lane's alpha. `skipped` is what the skip brings to the block's first frame.
template <class Real>
SEMICRF_DEVICE double solve_log(const Tile<Real>& tile, LogSum<Real> column, int count, double base,
                                double skipped, Real gain, Real skip) {
  double own = 0;
  for (int c = 0; c < count; ++c) {
    const double a = merge_with_skip(skipped, from_lane(column.peak, c), from_lane(column.sum, c));
    const double alpha = base + a + from_lane(gain, c);
    if (lane() == c) own = alpha;
    if (lane() > c) column.add(tile.at[c][lane()] + Real(alpha - base), 1);
    skipped = alpha - base + from_lane(skip, c);
  }
  return own;
}

template <class Source>
__global__ void SEMICRF_BLOCK_OF(Source::kWarps)
    log_sweep(const SemicrfProblem problem, const SemicrfLogSweep sweep) {
  using Real = typename Source::Real;
  SEMICRF_SHARED(LogShared<Source>, shared);
  const Seat<Source> seat(problem);
  const Tile<Real>& tile = shared.source.tiles[warp()];
  for (int col0 = 0; col0 < seat.longest; col0 += kTile) {
    const int frame = col0 + lane();
    const bool open = col0 < seat.length;
    const int solved = open ? lesser(col0, seat.band + 1) : 0;
    const double base = find_base(sweep.alpha, seat.row + col0 - 1, -1, solved);
    const Real skip_in = seat.template read<Real>(problem.skip, frame - 1);
    const double before = solved ? sweep.alpha[seat.row + col0 - 1] - base : 0;
    // The path that only skips bounds a[j] from below, which tells the negligible terms.
    const Real gain_in = lane() ? seat.template read<Real>(problem.gain, frame - 1) : 0;
    const Real floor = floor_of<Real>(before + warp_prefix_sum(double(skip_in) + gain_in));
    LogSum<Real> column{floor, 0, col0};

    // Farthest first, so that the diagonal tile is the one left in shared memory.
    const int tiles = seat.tiles(col0, false);
    for (int first = (tiles - 1) / Source::kTeam * Source::kTeam; first >= 0;
         first -= Source::kTeam) {
      const Step step{col0, first, tiles, false};
      Source::fill(problem, seat, step, shared.source);
      const int row0 = step.row0(seat.member);
      if (open && step.has(seat.member) && row0 != col0) {
        column.fold(tile, seat.template relative<Real>(sweep.alpha, row0 + lane(), base), row0,
                    floor);
      }
    }
    if (seat.member) shared.parts[warp() - 1][lane()] = column;
    __syncthreads();  // the team's parts are ready
    if (open && seat.member == 0) {
      for (int member = 1; member < Source::kTeam; ++member) {
        const LogSum<Real> part = shared.parts[warp() + member - 1][lane()];
        column.add(part.peak, part.sum);
        column.earliest = lesser(column.earliest, part.earliest);
      }
      const double alpha =
          solve_log(tile, column, lesser(kTile, seat.length - col0), base,
                    before + from_lane(skip_in, 0), seat.template read<Real>(problem.gain, frame),
                    seat.template read<Real>(problem.skip, frame));
      if (frame < seat.length) {
        sweep.alpha[seat.row + frame] = alpha;
        sweep.reach[seat.row + frame] = column.earliest;
      }
    }
    __syncthreads();  // the block's alpha is written
  }
}

}  // namespace semicrf::gpu
