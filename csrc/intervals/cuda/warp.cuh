// Scalar, warp-wide and memory steps that all CUDA kernels use.
#pragma once

#include <cuda_bf16.h>
#include <cuda_fp16.h>
#include <cuda_pipeline_primitives.h>
#include <cuda_runtime.h>

#include "../levels.h"
#include "../path.h"

#define SEMICRF_DEVICE __device__ __forceinline__

namespace semicrf::gpu {

SEMICRF_DEVICE int64_t load_acquire(const int64_t* address) {
  int64_t value;
  asm volatile("ld.acquire.gpu.s64 %0, [%1];" : "=l"(value) : "l"(address) : "memory");
  return value;
}

SEMICRF_DEVICE void store_release(int64_t* address, int64_t value) {
  asm volatile("st.release.gpu.s64 [%0], %1;" : : "l"(address), "l"(value) : "memory");
}

constexpr int kWarp = 32;
constexpr unsigned kAllLanes = 0xffffffffu;

SEMICRF_DEVICE int lane() { return threadIdx.x % kWarp; }

SEMICRF_DEVICE int64_t add_atomically(int64_t* address, int64_t value) {
  return int64_t(atomicAdd(reinterpret_cast<unsigned long long*>(address), value));
}

// What one 128-bit access moves.
template <class T, int kCount = 16 / sizeof(T)>
struct alignas(kCount * sizeof(T)) Vector {
  static constexpr int kWidth = kCount;
  T at[kCount];

  static SEMICRF_DEVICE Vector load(const T* from) {
    return *reinterpret_cast<const Vector*>(from);
  }
  SEMICRF_DEVICE void store(T* to) const { *reinterpret_cast<Vector*>(to) = *this; }
};

// Starts a Vector of stored values on its way to shared memory. 16-bit ones are widened en route.
template <class Real, class Stored>
SEMICRF_DEVICE void fetch(Real* to, const Stored* from) {
  if constexpr (sizeof(Real) == sizeof(Stored)) {
    __pipeline_memcpy_async(to, from, 16);
  } else {
    const Vector<Stored> narrow = Vector<Stored>::load(from);
#pragma unroll
    for (int n = 0; n < Vector<Stored>::kWidth; n += Vector<Real>::kWidth) {
      Vector<Real> wide;
#pragma unroll
      for (int m = 0; m < Vector<Real>::kWidth; ++m) wide.at[m] = Real(narrow.at[n + m]);
      wide.store(to + n);
    }
  }
}

SEMICRF_DEVICE float exponential(float x) { return expf(x); }
SEMICRF_DEVICE double exponential(double x) { return exp(x); }
SEMICRF_DEVICE float exponential_m1(float x) { return expm1f(x); }
SEMICRF_DEVICE double exponential_m1(double x) { return expm1(x); }
SEMICRF_DEVICE float logarithm(float x) { return logf(x); }
SEMICRF_DEVICE double logarithm(double x) { return log(x); }
SEMICRF_DEVICE float logarithm_1p(float x) { return log1pf(x); }
SEMICRF_DEVICE double logarithm_1p(double x) { return log1p(x); }
SEMICRF_DEVICE float root(float x) { return sqrtf(x); }
SEMICRF_DEVICE double root(double x) { return sqrt(x); }
SEMICRF_DEVICE float magnitude(float x) { return fabsf(x); }
SEMICRF_DEVICE double magnitude(double x) { return fabs(x); }

template <class Real>
SEMICRF_DEVICE Real softplus(Real x) {
  return greater(x, Real(0)) + logarithm_1p(exponential(-magnitude(x)));
}

template <class T>
SEMICRF_DEVICE T from_lane(T value, int source) {
  return __shfl_sync(kAllLanes, value, source);
}

template <class T>
SEMICRF_DEVICE T warp_sum(T value) {
  for (int gap = kWarp / 2; gap > 0; gap /= 2) value += __shfl_xor_sync(kAllLanes, value, gap);
  return value;
}

SEMICRF_DEVICE int warp_min(int value) {
  for (int gap = kWarp / 2; gap > 0; gap /= 2) {
    value = lesser(value, __shfl_xor_sync(kAllLanes, value, gap));
  }
  return value;
}

// A value in twice Real's precision. Consumer cards run FP64 at 1/64 of the float32 rate.
template <class Real>
struct Pair {
  Real high, low;

  static SEMICRF_DEVICE Pair of(double value) {
    const Real high = Real(value);
    return {high, magnitude(high) <= Limits<Real>::kLargest ? Real(value - high) : Real(0)};
  }

  // Knuth's two-sum, and then the parts are put in order.
  SEMICRF_DEVICE Pair operator+(Real x) const {
    const Real sum = high + x, virtual_x = sum - high;
    const Real rest = low + ((high - (sum - virtual_x)) + (x - virtual_x)), top = sum + rest;
    return magnitude(sum) <= Limits<Real>::kLargest ? Pair{top, rest - (top - sum)} : Pair{sum, 0};
  }

  SEMICRF_DEVICE Real operator-(Pair other) const {
    return (high - other.high) + (low - other.low);
  }
};

}  // namespace semicrf::gpu
