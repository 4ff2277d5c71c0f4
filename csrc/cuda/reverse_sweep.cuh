// The reverse recursion, 32 columns at a time from the last. With node[length-1] = 1:
//
//   P(i, j) = node[j] * exp(alpha[i] + s(i, j) - a[j])
//   onset[i] = sum over j of P(i, j)           node[i] = onset[i] + stay[i] * node[i+1]
//
// A team's first warp walks the diagonal tile. Then all its warps turn their tiles into score
// gradients, back to the first onset that matters, and the source takes those up.
#pragma once

#include "warp.cuh"

namespace semicrf::gpu {

template <class Source>
struct ReverseShared {
  typename Source::Shared source;
  typename Source::Real weights[Source::kWarps][kTile];  // by a team's first warp, as are the next
  int earliest[Source::kWarps];
  unsigned needed[Source::kWarps];  // a bit for each row of a tile that holds a gradient
  double drift[Source::kWarps];
  double pushed[Source::kWarps], surprise[Source::kWarps];
};

// What one lane knows of its column and its track.
template <class Source>
struct ReverseColumn {
  using Real = typename Source::Real;

  const SemicrfProblem& problem;
  const SemicrfReverseSweep& sweep;
  const Seat<Source>& seat;
  // The probability that crosses any step is 1. `total` is what rounding has made of that, and
  // dividing by it keeps errors from piling up along a long track.
  double carry = 1, total = 1, surprise = 0;
  double base = 0;
  Real high = 0, low = 0, weight = 0;
  int frame = 0, partner = -1;

  SEMICRF_DEVICE void open(int col0) {
    frame = col0 + lane();
    const bool valid = frame < seat.length;
    const int solved = col0 < seat.length ? lesser(col0, seat.band + 1) : 0;
    base = find_base(sweep.alpha, seat.row + col0 - 1, -1, solved);
    const Real gain = seat.template read<Real>(problem.gain, frame);
    split_level(valid ? sweep.alpha[seat.row + frame] - gain - base : 0.0, high, low);
    partner = valid ? sweep.partner[seat.row + frame] : -1;
    weight = 0;
  }

  // The sum is rounded exactly as in the forward sweep, so a column adds up to 1.
  SEMICRF_DEVICE Real local(const Tile<Real>& tile, int r, Real from) const {
    return tile.at[r][lane()] + from_lane(from, r) - high - low;
  }

  // Finds node for the block's frames; returns the first onset that any of them needs.
  SEMICRF_DEVICE int solve(const Tile<Real>& tile, int col0, double drift) {
    const bool valid = frame < seat.length;
    const Real from = seat.template relative<Real>(sweep.alpha, frame, base);
    const double pending = valid ? sweep.onset[seat.row + frame] : 0, correction = 1 / drift;
    const double stay = valid && frame > 0 ? sweep.stay[seat.row + frame - 1] : 0;
    total -= carry + warp_sum(pending);
    for (int r = lesser(kTile, seat.length - col0) - 1; r >= 0; --r) {
      const Real mass = warp_sum(exponential(local(tile, r, from)) * weight);
      const double starting = pending + mass * drift, node = starting + carry;
      if (lane() == r) {
        sweep.onset[seat.row + frame] = starting * correction;
        sweep.node[seat.row + frame] = node * correction;
        weight = node < Limits<Real>::kNegligible ? Real(0) : Real(node * correction);
      }
      carry = from_lane(node * stay, r);
    }
    total += carry;
    const int reach = weight != 0 ? sweep.reach[seat.row + frame] : col0;
    return warp_min(partner >= 0 ? lesser(partner, reach) : reach);
  }

  // Overwrites a tile with its gradients, and returns the rows that hold any. Off the diagonal,
  // each row's probability goes to its onset, and is added to `pushed`.
  SEMICRF_DEVICE unsigned spread(Tile<Real>& tile, Step step, double drift, double& pushed) {
    const int row0 = step.row0(seat.member);
    const Real from = seat.template relative<Real>(sweep.alpha, row0 + lane(), base);
    const Real seed = sweep.seed ? static_cast<const Real*>(sweep.seed)[seat.track] : Real(0);
    unsigned needed = 0;
    Real own_row = 0, own_surprise = 0;
    for (int r = 0; r < kTile; ++r) {
      const Real logarithm = local(tile, r, from);
      const int span = step.duration(row0 + r, frame, seat.length, seat.band);
      const Real probability = span ? exponential(logarithm) * weight : Real(0);
      const bool target = span && partner == row0 + r;
      if (!__any_sync(kAllLanes, target || !(probability < Limits<Real>::kNegligible))) continue;
      needed |= 1u << r;
      const Real mass = warp_sum(probability);
      if (lane() == r) own_row = mass;
      if (probability != 0) own_surprise -= probability * logarithm;
      tile.at[r][lane()] = (probability - Real(target)) * seed * Source::weight(problem, span);
    }
    surprise += own_surprise;
    if (row0 != step.col0 && needed >> lane() & 1) {
      sweep.onset[seat.row + row0 + lane()] += own_row * drift;
      pushed += own_row * drift;
    }
    return needed;
  }
};

// The sum of `value` over a team's threads. The whole block calls this.
template <class Source>
SEMICRF_DEVICE double team_sum(double value, int leader, double* sums) {
  value = warp_sum(value);
  if (lane() == 0) sums[warp()] = value;
  __syncthreads();  // the warps' sums are ready, and so are the onsets that they pushed
  double total = 0;
  for (int member = 0; member < Source::kTeam; ++member) total += sums[leader + member];
  return total;
}

template <class Source>
__global__ void SEMICRF_BLOCK_OF(Source::kWarps)
    reverse_sweep(const SemicrfProblem problem, const SemicrfReverseSweep sweep) {
  SEMICRF_SHARED(ReverseShared<Source>, shared);
  const Seat<Source> seat(problem);
  const int leader = warp() - seat.member;
  auto& tile = shared.source.tiles[warp()];
  ReverseColumn<Source> column{problem, sweep, seat};
  for (int col0 = (seat.longest - 1) / kTile * kTile; col0 >= 0; col0 -= kTile) {
    const bool open = col0 < seat.length;
    column.open(col0);
    double pushed = 0;
    for (Step step{col0, 0, seat.tiles(col0, false), false}; step.has(0);
         step.first += Source::kTeam) {
      Source::fill(problem, seat, step, shared.source);
      if (step.first == 0) {
        if (seat.member == 0) {
          const double drift = column.total > 0 ? column.total : 1;
          const int earliest = open ? column.solve(tile, col0, drift) : col0;
          shared.weights[leader][lane()] = column.weight;
          if (lane() == 0) shared.earliest[leader] = earliest, shared.drift[leader] = drift;
        }
        __syncthreads();  // the diagonal is solved
        column.weight = shared.weights[leader][lane()];
        int earliest = col0;
        for (int w = 0; w < Source::kWarps; w += Source::kTeam) {
          earliest = lesser(earliest, shared.earliest[w]);
        }
        step.tiles = lesser(step.tiles, 1 + ceil_div(col0 - earliest, kTile));
      }
      const bool active = open && step.has(seat.member);
      const unsigned needed = active ? column.spread(tile, step, shared.drift[leader], pushed) : 0;
      if (lane() == 0) shared.needed[warp()] = needed;
      __syncthreads();  // the tiles hold gradients
      if (sweep.seed)
        Source::add_gradient(problem, sweep, seat, step, shared.source, shared.needed);
    }
    column.total += team_sum<Source>(pushed, leader, shared.pushed);
  }
  if (sweep.surprise) {
    const double surprise = team_sum<Source>(column.surprise, leader, shared.surprise);
    if (seat.length && seat.member == 0 && lane() == 0) sweep.surprise[seat.row] = surprise;
  }
}

}  // namespace semicrf::gpu
