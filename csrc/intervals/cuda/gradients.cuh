// The source's gradients, once the nodes are known: grad_output * (P(i, j) - [is a target]).
//
// A thread block owns one block of frames of dk or, transposed, of dq, and makes the tiles that
// matter to it again. So no two blocks write one value, and nothing is zeroed first or cast after.
#pragma once

#include "reverse_sweep.cuh"

namespace semicrf::gpu {

template <class Source>
struct GradientShared {
  using Real = typename Source::Real;

  typename Source::Shared source;
  typename Source::Scores tile;
  Real from[Source::kSide];  // by onset
  Level<Real> levels[Source::kSide];
  int partner[Source::kSide];
  // The gradient's sums leave no registers for these.
  Real grad_output;
  int64_t* table;  // the duration's, or null
  int track, col0;
  bool transposed;

  // It is read anew for each step. Otherwise the compiler would keep all that follows from it in
  // registers, through every tile.
  SEMICRF_DEVICE Place<Real> place(const SemicrfProblem& problem) const {
    return {problem, track, col0, transposed};
  }
};

// One thread for each of the tile's onsets and offsets.
template <class Source, class Real>
SEMICRF_DEVICE void stage_ends(const Place<Real>& place, const SemicrfReverseSweep& sweep, int row0,
                               GradientShared<Source>& shared) {
  const int n = place.column(), onset0 = lesser(row0, place.col0);
  const int offset = greater(row0, place.col0) + n;
  const double base = place.base_before(sweep.alpha, onset0);
  if (threadIdx.x < Source::kSide) {
    shared.from[n] = place.relative(sweep.alpha, onset0 + n, base);
  } else if (threadIdx.x < 2 * Source::kSide) {
    shared.levels[n].set(place, sweep.alpha, offset, base);
    shared.levels[n].node = place.relative(sweep.node, offset, 0);
    const bool has_target = sweep.targets && offset < place.length;
    shared.partner[n] = has_target ? partner_of(sweep.targets[place.row + offset]) : -1;
  }
}

// Overwrites scores with the gradients of their products.
template <class Source, class Real>
SEMICRF_DEVICE void differentiate(const Place<Real>& place, int row0, Real units,
                                  GradientShared<Source>& shared) {
  const SemicrfProblem& problem = place.problem;
  const Real grad_output = shared.grad_output;
  int64_t* const table = shared.table;
  const int onset0 = lesser(row0, place.col0), offset0 = greater(row0, place.col0);
  const int last = int(problem.durations) - 1;
  const auto count = [&](int entry, Real value) {
    if (!(magnitude(value) > Limits<Real>::kNegligible)) return;  // Python marks a NaN
    add_atomically(table + entry, int64_t(value * units));
  };
  Real longer = 0;
#pragma unroll 2
  for (int n = 0; n < place.kPartRows; ++n) {
    const int r = place.first_row() + n, c = place.column();
    const int i = place.transposed ? c : r, j = place.transposed ? r : c;
    const int span = place.span(onset0 + i, offset0 + j);
    const Level<Real>& level = shared.levels[j];
    Real& entry = shared.tile.at[r][c];
    Real excess = exponential(level.local(entry + shared.from[i])) * level.node;
    excess = span ? excess - (shared.partner[j] == onset0 + i) : 0;
    if (table) span < last ? count(span, excess) : void(longer += excess);
    entry = excess * grad_output * Source::weight(problem, span);
  }
  if (table) longer = warp_sum(longer);
  if (table && lane() == 0) count(last, longer);
}

// Which block of frames of which track this is, and whether for dk or for dq.
template <class Source>
SEMICRF_DEVICE void find_place(const SemicrfProblem& problem, const SemicrfReverseSweep& sweep,
                               GradientShared<Source>& shared) {
  const unsigned slabs = unsigned(Source::slabs(problem)), shares = slabs * Source::kSides;
  const unsigned blocks = ceil_div(int(problem.frames), Source::kSide);
  const unsigned share = blockIdx.x % shares, block = blockIdx.x / shares;
  const int64_t track = block / blocks;
  const bool counts_durations = sweep.duration && share == 0;
  shared.grad_output = static_cast<const typename Source::Real*>(sweep.grad_output)[track];
  shared.table = counts_durations ? sweep.duration + track * problem.durations : nullptr;
  shared.track = int(track);
  shared.col0 = block % blocks * Source::kSide;
  shared.transposed = share >= slabs;
}

template <class Source>
__global__ void __launch_bounds__(kThreads, 2)
    gradients(const __grid_constant__ SemicrfProblem problem,
              const __grid_constant__ SemicrfReverseSweep sweep) {
  using Real = typename Source::Real;
  __shared__ GradientShared<Source> shared;
  if (threadIdx.x == 0) find_place(problem, sweep, shared);
  __syncthreads();  // the place is found
  typename Source::Gradient gradient(sweep, blockIdx.x % unsigned(Source::slabs(problem)));
  const Place<Real> start = shared.place(problem);
  const bool has_tiles = start.col0 < start.length && is_possible(start, sweep.alpha);
  for (int distance = has_tiles ? start.farthest() : -1; distance >= 0; --distance) {
    const Place<Real> place = shared.place(problem);
    const int row0 = place.row0(distance), onset0 = lesser(row0, place.col0);
    if (sweep.reach[place.row + greater(row0, place.col0)] >= onset0 + Source::kSide) continue;
    Source::fill(place, row0, shared.source, shared.tile);
    stage_ends(shared.place(problem), sweep, row0, shared);
    __syncthreads();  // the tile and its ends' values are ready
    differentiate(shared.place(problem), row0, Real(sweep.units), shared);
    gradient.add(shared.place(problem), row0, shared.source, shared.tile);
    __syncthreads();  // the gradients have been used
  }
  gradient.write(shared.place(problem));
}

}  // namespace semicrf::gpu
