// The vector type that the CPU kernels are written over.
//
// The kernels' headers are compiled once per instruction set, into the namespace SEMICRF_ISA.
// They use no template of the standard library: the linker would keep one copy of it for all sets.
#pragma once

#include <string.h>

#if defined(__SSE2__)
#include <immintrin.h>
#endif

#include "scalar.h"

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "the recursions need infinities and NaN; compile without -ffast-math"
#endif

#ifdef __SANITIZE_ADDRESS__  // instrumenting the unrolled loops takes the compiler many minutes
#define SEMICRF_UNROLL
#else
#define SEMICRF_UNROLL _Pragma("GCC unroll 24")
#endif

namespace semicrf::SEMICRF_ISA {

constexpr int kVectorBytes = SEMICRF_VECTOR_BYTES;
constexpr double kLn2 = 0.693147180559945309417, kLog2E = 1.44269504088896340736;

template <class T, int kCount>
struct Pack {
  typedef T Type __attribute__((vector_size(kCount * sizeof(T))));
};

template <class Real>
struct SameWidth {
  using Int = int32_t;
  using Bits = uint32_t;
};

template <>
struct SameWidth<double> {
  using Int = int64_t;
  using Bits = uint64_t;
};

template <class T>
constexpr int kLanes = kVectorBytes / sizeof(T);
template <class T>
using Vec = typename Pack<T, kLanes<T>>::Type;
template <class Real>
using Int = typename SameWidth<Real>::Int;

template <class To, class From>
SEMICRF_INLINE To bit_cast(From from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  memcpy(&to, &from, sizeof to);
  return to;
}

template <class T>
SEMICRF_INLINE Vec<T> load(const T* from) {
  Vec<T> value;
  memcpy(&value, from, sizeof value);
  return value;
}

// As many values as a vector of doubles holds.
template <class Real>
SEMICRF_INLINE Vec<double> load_wide(const Real* from) {
  typename Pack<Real, kLanes<double>>::Type values;
  memcpy(&values, from, sizeof values);
  return __builtin_convertvector(values, Vec<double>);
}

template <class T>
SEMICRF_INLINE void store(T* to, Vec<T> value) {
  memcpy(to, &value, sizeof value);
}

template <class T>
SEMICRF_INLINE Vec<T> splat(T value) {
  return value - Vec<T>{};
}

// first, first + 1, ...
template <class T>
SEMICRF_INLINE Vec<T> count_from(T first) {
  static constexpr T kSteps[16] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  return load(kSteps) + first;
}

// Whether a lane of `value` is at least `bound`, or NaN.
template <class V>
SEMICRF_INLINE bool any_reaches(V value, V bound) {
#if SEMICRF_VECTOR_BYTES == 64
  if constexpr (sizeof(value[0]) == 4) {
    return _mm512_cmp_ps_mask(value, bound, _CMP_NLT_UQ);
  } else {
    return _mm512_cmp_pd_mask(value, bound, _CMP_NLT_UQ);
  }
#elif SEMICRF_VECTOR_BYTES == 32
  return _mm256_movemask_ps(bit_cast<__m256>(value < bound)) != 0xff;
#elif defined(__SSE2__)
  return _mm_movemask_ps(bit_cast<__m128>(value < bound)) != 0xf;
#else
  const auto below = bit_cast<Vec<int64_t>>(value < bound);
  return (below[0] & below[1]) != -1;
#endif
}

// A comparison's result, a bit for each lane.
template <class Mask>
SEMICRF_INLINE uint32_t lanes_of(Mask mask) {
  constexpr int kCount = sizeof(Mask) / sizeof(mask[0]);
#if SEMICRF_VECTOR_BYTES == 64
  if constexpr (kCount == 16) return _mm512_movepi32_mask(bit_cast<__m512i>(mask));
#elif SEMICRF_VECTOR_BYTES == 32
  if constexpr (kCount == 8) return _mm256_movemask_ps(bit_cast<__m256>(mask));
#endif
  uint32_t bits = 0;
  SEMICRF_UNROLL
  for (int n = 0; n < kCount; ++n) bits |= uint32_t(mask[n] & 1) << n;
  return bits;
}

template <class T, int kCount = kLanes<T>>
SEMICRF_INLINE T sum_lanes(typename Pack<T, kCount>::Type value) {
  if constexpr (kCount == 2) {
    return value[0] + value[1];
  } else {
    typename Pack<T, kCount / 2>::Type halves[2];
    memcpy(halves, &value, sizeof value);
    return sum_lanes<T, kCount / 2>(halves[0] + halves[1]);
  }
}

SEMICRF_INLINE Vec<float> square_root(Vec<float> x) {
#if SEMICRF_VECTOR_BYTES == 64
  return _mm512_maskz_sqrt_ps(0xffff, x);
#elif SEMICRF_VECTOR_BYTES == 32
  return _mm256_sqrt_ps(x);
#else
  return Vec<float>{sqrtf(x[0]), sqrtf(x[1]), sqrtf(x[2]), sqrtf(x[3])};
#endif
}

// e^x for x up to about 80. NaN stays NaN. What lies far below the negligible becomes exactly 0,
// so no denormal arises here or in products of two results.
template <class Real, int kCutoff = int(Limits<Real>::kLogNegligible) - 10,
          int kDegree = Limits<Real>::kSingle ? 7 : 13>
SEMICRF_INLINE Vec<Real> exp_flushed(Vec<Real> x) {
  using Bits = Vec<typename SameWidth<Real>::Bits>;
  constexpr bool kSingle = Limits<Real>::kSingle;
  constexpr int kMantissa = kSingle ? 23 : 52, kBias = kSingle ? 127 : 1023;
  constexpr Real kRounder = Real(3ull << (kMantissa - 1));  // adding it rounds to an integer
  constexpr Real kLn2High = 0.693145751953125, kLn2Low = 1.42860682030941723212e-6;
  const Vec<Real> cutoff = splat<Real>(kCutoff);

  const Vec<Real> clamped = x < cutoff ? cutoff : x;
  const Vec<Real> shifted = clamped * Real(kLog2E) + kRounder;
  const Vec<Real> whole = shifted - kRounder;
  const Vec<Real> rest = clamped - whole * kLn2High - whole * kLn2Low;
  double factorial = 1;
  SEMICRF_UNROLL
  for (int n = 2; n <= kDegree; ++n) factorial *= n;
  Vec<Real> series = splat(Real(1 / factorial));
  SEMICRF_UNROLL
  for (int n = kDegree; n > 0; --n) {
    factorial /= n;
    series = series * rest + Real(1 / factorial);
  }
  const auto power = bit_cast<Vec<Real>>((bit_cast<Bits>(shifted) + kBias) << kMantissa);
  return x < cutoff ? Vec<Real>{} : series * power;
}

// log(1 + x) for x from 0 to 1, as 2 atanh(x / (2 + x)).
template <class Real>
SEMICRF_INLINE Vec<Real> log1p_unit(Vec<Real> x) {
  constexpr int kTerms = Limits<Real>::kSingle ? 8 : 17;
  const Vec<Real> z = x / (x + 2), kept = z < Real(1e-9) ? Vec<Real>{} : z;  // no denormal square
  Vec<Real> series = {};
  SEMICRF_UNROLL
  for (int n = kTerms - 1; n > 0; --n) series = (series + Real(2.0 / (2 * n + 1))) * (kept * kept);
  return z * (series + 2);
}

// log(1 + x) for a finite x of at least 0. NaN stays NaN.
template <class Real>
SEMICRF_INLINE Vec<Real> log1p_positive(Vec<Real> x) {
  using Bits = typename SameWidth<Real>::Bits;
  constexpr int kMantissa = Limits<Real>::kSingle ? 23 : 52;
  constexpr int kBias = Limits<Real>::kSingle ? 127 : 1023;
  constexpr Bits kUnit = Bits{1} << kMantissa;
  // 1 + x is fraction * 2^exponent. An integer in the low bits of kUnit is added to it.
  const auto bits = bit_cast<Vec<Bits>>(x + 1);
  const auto fraction = bit_cast<Vec<Real>>((bits & (kUnit - 1)) | bit_cast<Bits>(Real(1)));
  const auto shifted = bit_cast<Vec<Real>>(bits >> kMantissa | bit_cast<Bits>(Real(kUnit)));
  const Vec<Real> exponent = shifted - Real(kUnit + kBias);
  const auto is_large = x >= 1;  // otherwise x itself is more exact than the fraction
  const Vec<Real> whole = is_large ? exponent * Real(kLn2) : Vec<Real>{};
  return whole + log1p_unit<Real>(is_large ? fraction - 1 : x);
}

// Interleaves the low (kHalf = 0) or high halves of two vectors.
template <int kHalf, class V, int... kLane>
SEMICRF_INLINE V zip(V a, V b) {
  constexpr int kCount = sizeof(V) / sizeof(a[0]), kKnown = sizeof...(kLane);
  if constexpr (kKnown < kCount) {
    return zip<kHalf, V, kLane..., kHalf * kCount / 2 + kKnown / 2 + kKnown % 2 * kCount>(a, b);
  } else {
#ifdef __clang__
    return __builtin_shufflevector(a, b, kLane...);
#else
    return __builtin_shuffle(a, b, decltype(a < b){kLane...});
#endif
  }
}

template <class V, int kCount>
SEMICRF_INLINE void transpose(V (&square)[kCount]) {
  SEMICRF_UNROLL
  for (int round = 0; round < __builtin_ctz(kCount); ++round) {
    V next[kCount];
    SEMICRF_UNROLL
    for (int n = 0; n < kCount / 2; ++n) {
      next[2 * n] = zip<0>(square[n], square[n + kCount / 2]);
      next[2 * n + 1] = zip<1>(square[n], square[n + kCount / 2]);
    }
    SEMICRF_UNROLL
    for (int n = 0; n < kCount; ++n) square[n] = next[n];
  }
}

}  // namespace semicrf::SEMICRF_ISA
