// The dense score source, with neighbouring threads on the nearer addresses of a tile.
//
// In the track-last layout a thread uses one value of each memory sector. Neighbouring tracks run
// at the same time, so the second-level cache serves the others.
#pragma once

#include "place.cuh"

namespace semicrf::gpu {

template <class Stored, class RealType>
struct Dense {
  using Real = RealType;
  using Scores = Tile<Real, 1>;  // either axis then spreads over all banks
  class Gradient;
  static constexpr int kSide = kTile<Real>, kSides = 1, kWave = 128;

  struct Shared {
    Scores tile;
  };

  static SEMICRF_INLINE int64_t slabs(const SemicrfProblem&) { return 1; }
  static SEMICRF_DEVICE Real weight(const SemicrfProblem&, int) { return 1; }

  // See InnerProduct::fill.
  static SEMICRF_DEVICE void fill(const Place<Real>& place, int row0, Shared&, Scores& tile) {
    for_entries(place, place.problem.scores, row0, tile,
                [&](Real& entry, const Stored* score, int onset, int offset) {
                  entry = score ? Real(*score) : -Limits<Real>::kInfinity;
                  if (score && has_terms(place.problem))
                    entry = place.with_terms(entry, onset, offset);
                });
  }

 private:
  // Calls visit(entry, address, onset, offset). The address is null for what is no interval.
  template <class Visit>
  static SEMICRF_DEVICE void for_entries(const Place<Real>& place, const SemicrfArray& array,
                                         int row0, Scores& tile, Visit visit) {
    const bool along_rows = (array.stride[2] <= array.stride[1]) != place.transposed;
    Stored* scores = static_cast<Stored*>(array.data) + place.track * array.stride[0];
#pragma unroll 8
    for (int n = 0; n < place.kPartRows; ++n) {
      const int outer = place.first_row() + n, inner = place.column();
      const int r = along_rows ? outer : inner, c = along_rows ? inner : outer;
      const int onset = place.transposed ? place.col0 + c : row0 + r;
      const int offset = place.transposed ? row0 + r : place.col0 + c;
      const int64_t at = onset * array.stride[1] + offset * array.stride[2];
      visit(tile.at[r][c], place.span(onset, offset) ? scores + at : nullptr, onset, offset);
    }
  }
};

template <class Stored, class Real>
class Dense<Stored, Real>::Gradient {
 public:
  SEMICRF_DEVICE Gradient(const SemicrfReverseSweep& sweep, int /*slab*/) : sweep_(sweep) {}

  SEMICRF_DEVICE void add(const Place<Real>& place, int row0, Shared&, Scores& tile) {
    __syncthreads();  // the tile holds gradients
    for_entries(place, sweep_.dscores, row0, tile, [](Real entry, Stored* gradient, int, int) {
      if (gradient && entry != 0) *gradient = Stored(entry);
    });
  }

  SEMICRF_DEVICE void write(const Place<Real>&) const {}

 private:
  const SemicrfReverseSweep& sweep_;
};

}  // namespace semicrf::gpu
