// Viterbi, 32 columns at a time. From the last frame to the first:
//
//   value[i] = max(value[i+1] + skip[i], value[j] + s(i, j) for i < j <= i + band) + gain[i]
//
// and its mirror image when `forward` is set. On a tie the skip wins, then the lowest frame. A NaN
// never wins, so every link is valid.
#pragma once

#include "warp.cuh"

namespace semicrf::gpu {

template <class Real>
struct Choice {
  Real best;
  int link;

  SEMICRF_DEVICE void offer(Real term, int frame) {
    if (term > best || (term == best && frame < link)) *this = {term, frame};
  }
};

template <class Source>
struct MaxShared {
  typename Source::Shared source;
  Choice<typename Source::Real> parts[Source::kWarps - 1][kTile];  // warp 0 has none
};

// Returns this lane's value and link. `previous` is the value next to the block, and `skip` the
// score of the step that leads to this lane's frame in the direction of the sweep.
template <class Real>
SEMICRF_DEVICE Choice<Real> solve_max(const Tile<Real>& tile, Choice<Real> column, int col0,
                                      int count, bool forward, Real previous, Real gain,
                                      Real skip) {
  Choice<Real> own{0, -1};
  for (int n = 0; n < count; ++n) {
    const int c = forward ? n : count - 1 - n;
    const Real skipped = previous + skip;
    const Choice<Real> taken = column.best > skipped ? column : Choice<Real>{skipped, -1};
    if (lane() == c) own = {taken.best + gain, taken.link};
    previous = from_lane(own.best, c);
    column.offer(tile.at[c][lane()] + previous, col0 + c);
  }
  return own;
}

template <class Source>
__global__ void SEMICRF_BLOCK_OF(Source::kWarps)
    max_sweep(const SemicrfProblem problem, const SemicrfMaxSweep sweep) {
  using Real = typename Source::Real;
  SEMICRF_SHARED(MaxShared<Source>, shared);
  const Seat<Source> seat(problem);
  const Tile<Real>& tile = shared.source.tiles[warp()];
  const bool forward = sweep.forward;
  const int blocks = ceil_div(seat.longest, kTile);
  for (int block = 0; block < blocks; ++block) {
    const int col0 = (forward ? block : blocks - 1 - block) * kTile, frame = col0 + lane();
    const bool open = col0 < seat.length;
    const int neighbour = forward ? col0 - 1 : col0 + kTile;
    const int solved = !open ? 0 : lesser(forward ? col0 : seat.length - neighbour, seat.band + 1);
    // Dense scores keep base 0: their sums then round, and tie, exactly as Transkun's do.
    const double base = find_base(sweep.value, seat.row + neighbour, forward ? -1 : 1,
                                  problem.scores.data ? 0 : solved);
    Choice<Real> column{-Limits<Real>::kInfinity, -1};

    const int tiles = seat.tiles(col0, !forward);
    for (int first = (tiles - 1) / Source::kTeam * Source::kTeam; first >= 0;
         first -= Source::kTeam) {
      const Step step{col0, first, tiles, !forward};
      Source::fill(problem, seat, step, shared.source);
      const int row0 = step.row0(seat.member);
      if (open && step.has(seat.member) && row0 != col0) {
        const Real from = seat.template relative<Real>(sweep.value, row0 + lane(), base);
        for (int r = 0; r < kTile; ++r)
          column.offer(tile.at[r][lane()] + from_lane(from, r), row0 + r);
      }
    }
    if (seat.member) shared.parts[warp() - 1][lane()] = column;
    __syncthreads();  // the team's parts are ready
    if (open && seat.member == 0) {
      for (int member = 1; member < Source::kTeam; ++member) {
        const Choice<Real> part = shared.parts[warp() + member - 1][lane()];
        column.offer(part.best, part.link);
      }
      const Real previous = solved > 0 ? Real(sweep.value[seat.row + neighbour] - base) : Real(0);
      const Choice<Real> own =
          solve_max(tile, column, col0, lesser(kTile, seat.length - col0), forward, previous,
                    seat.template read<Real>(problem.gain, frame),
                    seat.template read<Real>(problem.skip, forward ? frame - 1 : frame));
      if (frame < seat.length) {
        sweep.value[seat.row + frame] = base + own.best;
        sweep.links[seat.row + frame] = own.link;
      }
    }
    __syncthreads();  // the block's values are written
  }
}

constexpr int kTraceThreads = 32;

__global__ void __launch_bounds__(kTraceThreads) trace(const SemicrfTrace arguments) {
  const int64_t track = int64_t(blockIdx.x) * kTraceThreads + threadIdx.x;
  if (track < arguments.tracks) trace_track(arguments, track);
}

}  // namespace semicrf::gpu
