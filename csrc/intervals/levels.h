// Sums along a track, kept in double and worked on in Real. The CPU and the CUDA kernels share it.
#pragma once

#include "../simd/scalar.h"

namespace semicrf {

// A value this far below an earlier one is taken to lie behind a finite mask, such as -1e9.
constexpr double kCliff = 1 << 18;

// A block of frames works relative to a base, so that single precision suffices however large the
// sums grow. The base is the first finite one of `count` values, `step` apart, or 0. Values below
// a cliff are passed over: the paths that matter jump across their frames.
SEMICRF_INLINE double find_base(const double* values, int64_t first, int64_t step, int64_t count) {
  double base = 0;
  double highest = -Limits<double>::kInfinity;
  for (int64_t n = 0; n < count && highest < -kCliff; ++n) {
    const double value = values[first + n * step];
    if (!(fabs(value) <= DBL_MAX)) continue;
    if (value - highest > kCliff) base = value;
    if (value > highest) highest = value;
  }
  return base;
}

// A finite Real that is not above `bound`, whatever the rounding.
template <class Real>
SEMICRF_INLINE Real floor_of(double bound) {
  const Real value = Real(bound - 1e-6 * fabs(bound));
  return value > -Limits<Real>::kLargest ? value : -Limits<Real>::kLargest;
}

// A double as the sum of two Reals. Subtracting one, then the other, from a nearby Real is exact
// to the rounding of the difference. An unreachable frame (-inf) becomes a huge level instead.
template <class Real>
SEMICRF_INLINE void split_level(double level, Real& high, Real& low) {
  const bool unreachable = level == -Limits<double>::kInfinity;
  high = unreachable ? Limits<Real>::kLargest : Real(level);
  low = unreachable ? Real(0) : Real(level - high);
}

}  // namespace semicrf
