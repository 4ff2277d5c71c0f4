// The block loop of all three sweeps. A `Pass` says what is folded and solved.
//
// Each block of frames of each track gets a thread block, so few tracks still fill a card. Tiles do
// not depend on earlier blocks, and are made first; only folding one waits for its rows. Tickets go
// out in the order of the sweep, so the block waited for is always running, or done.
#pragma once

#include "place.cuh"

namespace semicrf::gpu {

// The zeroed integers of SemicrfContext.
struct Counters {
  int64_t* data;

  SEMICRF_DEVICE int64_t* ticket() const { return data; }

  // How many of the track's blocks are solved. A sum for each of its blocks follows.
  SEMICRF_DEVICE int64_t* of(const SemicrfProblem& problem, int64_t track) const {
    return data + 1 + track * (1 + ceil_div<int64_t>(problem.frames, kWarp));
  }
};

SEMICRF_DEVICE void await(const int64_t* solved, int count) {
  while (load_acquire(solved) < count) __nanosleep(40);
}

template <class Source, class Pass>
struct SweepShared {
  typename Source::Shared source;
  typename Source::Scores diagonal;
  typename Pass::Shared pass;
  int ticket;
};

// Tracks go in waves: a wave's first blocks, then its second ones, and so on.
template <class Source>
SEMICRF_DEVICE void read_ticket(const SemicrfProblem& problem, int ticket, int& track, int& step) {
  const int blocks = ceil_div(int(problem.frames), Source::kSide);
  const int first = ticket / blocks / Source::kWave * Source::kWave;
  const int width = lesser(Source::kWave, int(problem.tracks) - first),
            rest = ticket - first * blocks;
  track = first + rest % width;
  step = rest / width;
}

template <class Source, class Pass>
__global__ void __launch_bounds__(kThreads, 2)
    sweep(const __grid_constant__ SemicrfProblem problem,
          const __grid_constant__ typename Pass::Arguments arguments, const Counters counters) {
  using Shared = SweepShared<Source, Pass>;
  constexpr int kSide = Source::kSide;
  __shared__ Shared shared;
  if (threadIdx.x == 0) shared.ticket = int(add_atomically(counters.ticket(), 1));
  __syncthreads();  // the ticket is drawn
  int track, step;
  read_ticket<Source>(problem, shared.ticket, track, step);
  Place<typename Source::Real> place(problem, track, step * kSide, Pass::transposed(arguments));
  if (place.col0 >= place.length) return;
  if (place.transposed) place.col0 = (place.length - 1) / kSide * kSide - place.col0;
  int64_t* solved = counters.of(problem, track);
  Pass pass(place, arguments, shared.pass, solved + 1);

  // The diagonal tile, and then the others from the farthest, whose rows are solved soonest.
  for (int n = 0, farthest = place.farthest(); n <= farthest; ++n) {
    const int distance = n ? farthest + 1 - n : 0, row0 = place.row0(distance);
    if (n == 0 || pass.needs(row0)) {
      auto& tile = n ? shared.source.tile : shared.diagonal;
      Source::fill(place, row0, shared.source, tile);
      if (threadIdx.x < kSide) {
        if (n) await(solved, step - distance + 1);  // the rows are solved
        pass.stage(row0);
      }
      __syncthreads();  // the tile and its rows' values are ready
      n ? pass.fold(tile, row0) : pass.open(tile);
      __syncthreads();  // they have been used
    }
    if (n) pass.passed(row0);
  }
  shared.pass.columns[threadIdx.x] = pass.column;
  __syncthreads();  // the columns' parts are ready
  if (threadIdx.x < kWarp) {
    await(solved, step);  // the block before is solved
    pass.solve(shared.diagonal);
  }
  __syncthreads();  // the block is solved
  if (threadIdx.x == kThreads - 1) store_release(solved, step + 1);
}

}  // namespace semicrf::gpu
