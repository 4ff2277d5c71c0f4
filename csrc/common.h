// Scalar steps that the CPU and the CUDA kernels share.
#pragma once

#include <float.h>
#include <math.h>

#include "semicrf.h"

// Always inlined, so that no copy compiled for one instruction set can serve another.
#ifdef __CUDACC__
#define SEMICRF_INLINE __host__ __device__ __forceinline__
#else
#define SEMICRF_INLINE inline __attribute__((always_inline))
#endif

namespace semicrf {

template <class Real>
struct Limits {
  static constexpr bool kSingle = sizeof(Real) == 4;
  static constexpr Real kInfinity = INFINITY;
  static constexpr Real kLargest = kSingle ? FLT_MAX : DBL_MAX;
  // Probabilities below this lie some six decades under the type's rounding, and may be left out.
  static constexpr Real kLogNegligible = kSingle ? -30 : -50;
  static constexpr Real kNegligible = kSingle ? 9.4e-14 : 1.9e-22;
};

template <class T>
SEMICRF_INLINE T lesser(T a, T b) {
  return a < b ? a : b;
}

template <class T>
SEMICRF_INLINE T greater(T a, T b) {
  return a > b ? a : b;
}

template <class T>
SEMICRF_INLINE T ceil_div(T a, T b) {
  return (a + b - 1) / b;
}

// Calls visit with a value of the type that `dtype` names.
template <class BFloat16, class Float16, class Visit>
int with_dtype(int32_t dtype, Visit visit) {
  if (dtype == SEMICRF_FLOAT64) return visit(double{});
  if (dtype == SEMICRF_BFLOAT16) return visit(BFloat16{});
  if (dtype == SEMICRF_FLOAT16) return visit(Float16{});
  return visit(float{});
}

// The first finite one of `count` values, `step` apart, or 0. A block of frames works relative to
// this base, so that single precision suffices however large the sums grow.
SEMICRF_INLINE double find_base(const double* values, int64_t first, int64_t step, int64_t count) {
  for (int64_t n = 0; n < count; ++n) {
    const double value = values[first + n * step];
    if (fabs(value) <= DBL_MAX) return value;
  }
  return 0;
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

// Follows one track's links from its start. A link that leads nowhere counts as a skip, so the
// walk ends whatever the links hold.
SEMICRF_INLINE void trace_track(const SemicrfTrace& trace, int64_t track) {
  const int32_t* links = trace.links + track * trace.frames;
  const int32_t length = trace.lengths[track];
  for (int32_t frame = trace.start[track]; frame >= 0 && frame < length;) {
    trace.visited[track * trace.frames + frame] = 1;
    const int32_t link = links[frame];
    if (trace.forward) {
      frame = link >= 0 && link < frame ? link : frame - 1;
    } else {
      frame = greater(link, frame + 1);
    }
  }
}

}  // namespace semicrf
