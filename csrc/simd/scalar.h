// Limits and small scalar functions, for the CPU and the CUDA kernels alike.
#pragma once

#include <float.h>
#include <math.h>

#include "../semicrf.h"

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

}  // namespace semicrf
