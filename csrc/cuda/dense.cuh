// The dense score source. Each warp has a track, and the block moves all of their tiles together,
// with neighbouring threads on neighbouring addresses whichever axis is the contiguous one.
#pragma once

#include "warp.cuh"

namespace semicrf::gpu {

template <class Stored, class RealType>
struct Dense {
  using Real = RealType;
  // In Transkun's track-last layout this many tracks fill one 32-byte memory sector.
  static constexpr int kWarps = 32 / sizeof(Real), kTeam = 1;

  struct Shared {
    Tile<Real> tiles[kWarps];
  };

  // See InnerProduct::fill.
  static SEMICRF_DEVICE void fill(const SemicrfProblem& problem, const Seat<Dense>& seat, Step step,
                                  Shared& shared) {
    __syncthreads();  // the last step's tiles have been used
    for_entries(problem, problem.scores, seat, step, [&](int t, int r, int c, Stored* score) {
      shared.tiles[t].at[r][c] = score ? Real(*score) : -Limits<Real>::kInfinity;
    });
    __syncthreads();  // the tiles are loaded
  }

  static SEMICRF_DEVICE Real weight(const SemicrfProblem&, int) { return 1; }

  static SEMICRF_DEVICE void add_gradient(const SemicrfProblem& problem,
                                          const SemicrfReverseSweep& sweep, const Seat<Dense>& seat,
                                          Step step, const Shared& shared, const unsigned* needed) {
    for_entries(problem, sweep.dscores, seat, step, [&](int t, int r, int c, Stored* gradient) {
      if (gradient && needed[t] >> r & 1) *gradient = Stored(shared.tiles[t].at[r][c]);
    });
  }

 private:
  // Calls visit(tile, row, column, address) for this thread's share of the block's tiles. The
  // address is null for what is no interval.
  template <class Visit>
  static SEMICRF_DEVICE void for_entries(const SemicrfProblem& problem, const SemicrfArray& array,
                                         const Seat<Dense>& seat, Step step, Visit visit) {
    const int64_t row_step = step.transposed ? array.stride[2] : array.stride[1];
    const int64_t column_step = step.transposed ? array.stride[1] : array.stride[2];
    const bool track_last = array.stride[0] < lesser(row_step, column_step);
    const int t = track_last ? threadIdx.x % kWarps : warp();
    const int inner = track_last ? threadIdx.x / kWarps : lane();
    const int64_t track = int64_t(blockIdx.x) * kWarps + t;
    const int length = track < problem.tracks ? problem.lengths[track] : 0;
#pragma unroll 8
    for (int outer = 0; outer < kTile; ++outer) {
      const int r = column_step <= row_step ? outer : inner;
      const int c = column_step <= row_step ? inner : outer;
      const int row = step.row0(0) + r, column = step.col0 + c;
      const int64_t at = track * array.stride[0] + row * row_step + column * column_step;
      const bool valid = step.duration(row, column, length, seat.band);
      visit(t, r, c, valid ? static_cast<Stored*>(array.data) + at : nullptr);
    }
  }
};

}  // namespace semicrf::gpu
