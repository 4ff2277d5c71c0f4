// Log-scores in double precision, for as many labels as a vector of Reals holds.
//
// Scores are added as doubles, so neither a long sequence nor a huge score costs precision. Only a
// difference from the largest is rounded to Real, where its exponential is taken.
#pragma once

#include "../simd/storage.h"

namespace semicrf::SEMICRF_ISA {

constexpr double kImpossible = -Limits<double>::kInfinity;

using Doubles = Vec<double>;
constexpr int kDoubles = kLanes<double>;

// If either argument is NaN, these two return the second.
SEMICRF_INLINE Doubles larger(Doubles a, Doubles b) { return a > b ? a : b; }
SEMICRF_INLINE Doubles smaller(Doubles a, Doubles b) { return a < b ? a : b; }

// With 0 for -inf, so that subtracting it leaves -inf as it is, and makes no NaN.
SEMICRF_INLINE Doubles base_of(Doubles peak) { return peak == kImpossible ? Doubles{} : peak; }

// Of lanes that are not NaN.
template <int kCount = kDoubles>
SEMICRF_INLINE double largest_lane(typename Pack<double, kCount>::Type values) {
  if constexpr (kCount == 2) {
    return greater(values[0], values[1]);
  } else {
    typename Pack<double, kCount / 2>::Type halves[2];
    memcpy(halves, &values, sizeof values);
    return largest_lane<kCount / 2>(halves[0] > halves[1] ? halves[0] : halves[1]);
  }
}

template <class Real>
struct Wide {
  static constexpr int kParts = sizeof(double) / sizeof(Real);
  Vec<double> part[kParts];

  template <class Make>
  static SEMICRF_INLINE Wide each(Make make) {
    Wide wide;
    SEMICRF_UNROLL
    for (int n = 0; n < kParts; ++n) wide.part[n] = make(n);
    return wide;
  }

  static SEMICRF_INLINE Wide all(double value) {
    return each([&](int) { return splat(value); });
  }

  static SEMICRF_INLINE Wide at(const double* from) {
    return each([&](int n) { return load(from + n * kLanes<double>); });
  }

  static SEMICRF_INLINE Wide of(Vec<Real> values) {
    using Doubles = typename Pack<double, kLanes<Real>>::Type;
    const Doubles doubles = __builtin_convertvector(values, Doubles);
    Wide wide;
    memcpy(&wide, &doubles, sizeof wide);
    return wide;
  }

  SEMICRF_INLINE void put(double* to) const {
    SEMICRF_UNROLL
    for (int n = 0; n < kParts; ++n) store(to + n * kLanes<double>, part[n]);
  }

  SEMICRF_INLINE Vec<Real> rounded() const {
    if constexpr (kParts == 1) {
      return part[0];
    } else {
#if SEMICRF_VECTOR_BYTES == 32  // GCC would join the halves through memory
      return _mm256_set_m128(_mm256_cvtpd_ps(part[1]), _mm256_cvtpd_ps(part[0]));
#elif SEMICRF_VECTOR_BYTES == 64
      const __m512 low = _mm512_castps256_ps512(_mm512_maskz_cvtpd_ps(0xff, part[0]));
      return _mm512_insertf32x8(low, _mm512_maskz_cvtpd_ps(0xff, part[1]), 1);
#else
      return Vec<Real>{Real(part[0][0]), Real(part[0][1]), Real(part[1][0]), Real(part[1][1])};
#endif
    }
  }

  SEMICRF_INLINE Wide operator+(Wide other) const {
    return each([&](int n) { return part[n] + other.part[n]; });
  }

  SEMICRF_INLINE Wide operator-(Wide other) const {
    return each([&](int n) { return part[n] - other.part[n]; });
  }

  SEMICRF_INLINE Wide operator*(Wide other) const {
    return each([&](int n) { return part[n] * other.part[n]; });
  }

  SEMICRF_INLINE Wide max(Wide other) const {
    return each([&](int n) { return other.part[n] > part[n] ? other.part[n] : part[n]; });
  }

  SEMICRF_INLINE Wide base() const {
    return each([&](int n) { return base_of(part[n]); });
  }

  SEMICRF_INLINE double largest() const {
    double result = kImpossible;
    for (int n = 0; n < kParts; ++n) {
      for (int lane = 0; lane < kLanes<double>; ++lane) result = greater(part[n][lane], result);
    }
    return result;
  }
};

// e^x for x up to about 0, as `exp_flushed` gives it. That is one long chain of steps, and most of
// the time here. This one is shorter, and several run side by side.
template <class Real, int kCount>
SEMICRF_INLINE void exp_each(Vec<Real> (&results)[kCount], const Vec<Real> (&x)[kCount]) {
  if constexpr (Limits<Real>::kSingle) {
    // A fit of 2^f for f from -0.5 to 0.5, within 1e-7 of it.
    constexpr float kTerms[] = {0.00132647272, 0.00967151281, 0.0555073374,
                                0.240222421,   0.693146978,   1};
    constexpr float kRounder = (3 << 22) + 127;  // leaves a float's exponent in the low bits
    constexpr float kCutoff = Limits<float>::kLogNegligible - 10;
    Vec<float> shifted[kCount], fraction[kCount];
    SEMICRF_UNROLL
    for (int n = 0; n < kCount; ++n) {
      shifted[n] = x[n] * float(kLog2E) + kRounder;
      fraction[n] = x[n] * float(kLog2E) - (shifted[n] - kRounder);
      results[n] = splat(kTerms[0]);
    }
    SEMICRF_UNROLL
    for (int term = 1; term < 6; ++term) {
      SEMICRF_UNROLL
      for (int n = 0; n < kCount; ++n) results[n] = results[n] * fraction[n] + kTerms[term];
    }
    SEMICRF_UNROLL
    for (int n = 0; n < kCount; ++n) {
      const Vec<float> power = Vec<float>(Words(shifted[n]) << 23);
      results[n] = Vec<float>(Words(results[n] * power) & ~Words(x[n] < kCutoff));
    }
  } else {
    for (int n = 0; n < kCount; ++n) results[n] = exp_flushed<Real>(x[n]);
  }
}

// e^x for x within ln(2) / 2 of 0. Its even and its odd terms are summed side by side.
template <class Real>
SEMICRF_INLINE Vec<Real> exp_near_zero(Vec<Real> x) {
  constexpr int kDegree = Limits<Real>::kSingle ? 7 : 13;
  double factorial = 1;
  SEMICRF_UNROLL
  for (int n = 2; n <= kDegree; ++n) factorial *= n;
  Vec<Real> odd = splat(Real(1 / factorial));
  Vec<Real> even = splat(Real(kDegree / factorial));
  SEMICRF_UNROLL
  for (int n = kDegree - 2; n > 0; n -= 2) {
    factorial /= (n + 2) * (n + 1);
    odd = odd * (x * x) + Real(1 / factorial);
    even = even * (x * x) + Real(n / factorial);
  }
  return even + odd * x;
}

// The logarithm of 0, of a positive normal number or of NaN. Its whole part is not rounded.
template <class Real>
SEMICRF_INLINE Wide<Real> log_wide(Vec<Real> x) {
  using Bits = typename SameWidth<Real>::Bits;
  constexpr int kMantissa = Limits<Real>::kSingle ? 23 : 52;
  constexpr int kBias = Limits<Real>::kSingle ? 127 : 1023;
  constexpr Bits kUnit = Bits{1} << kMantissa;
  constexpr int kTerms = Limits<Real>::kSingle ? 5 : 11;
  // x is fraction * 2^exponent, with a fraction from sqrt(0.5) to sqrt(2).
  const Bits least = bit_cast<Bits>(Real(0.707106781186547524));
  const Vec<Bits> bits = bit_cast<Vec<Bits>>(x) + (bit_cast<Bits>(Real(1)) - least);
  const auto fraction = bit_cast<Vec<Real>>((bits & (kUnit - 1)) + least);
  // An integer in the low bits of kUnit is added to it.
  const auto shifted = bit_cast<Vec<Real>>(bits >> kMantissa | bit_cast<Bits>(Real(kUnit)));
  const Vec<Real> exponent = shifted - Real(kUnit + kBias);
  // log(fraction) is 2 atanh(z).
  const Vec<Real> z = (fraction - 1) / (fraction + 1);
  Vec<Real> series = splat(Real(2.0 / (2 * kTerms - 1)));
  SEMICRF_UNROLL
  for (int n = kTerms - 2; n >= 0; --n) series = series * (z * z) + Real(2.0 / (2 * n + 1));
  const Vec<Real> otherwise = x - Limits<Real>::kInfinity;  // -inf for 0, and NaN for NaN
  const Vec<Real> rest = x > 0 ? z * series : otherwise;
  return Wide<Real>::of(exponent) * Wide<Real>::all(kLn2) + Wide<Real>::of(rest);
}

// The score of two ways together: their logaddexp or, with `best`, the larger.
SEMICRF_INLINE Doubles either(Doubles a, Doubles b, bool best) {
  const Doubles peak = larger(b, a);
  if (best) return peak;
  const Doubles base = base_of(peak);
  const Doubles sum = exp_flushed<double>(a - base) + exp_flushed<double>(b - base);
  return base + log_wide<double>(sum).part[0];
}

SEMICRF_INLINE double either(double a, double b, bool best) {
  const double peak = greater(b, a);
  const double gap = fabs(a - b);
  if (best || a + b == kImpossible || gap > -Limits<double>::kLogNegligible) return peak;
  return peak + log1p(exp(-gap));
}

// A probability that is too small to matter becomes 0, so that no product of it is denormal.
template <class Real>
SEMICRF_INLINE Vec<Real> flushed(Vec<Real> probability) {
  return probability < Limits<Real>::kNegligible ? Vec<Real>{} : probability;
}

// One choice's part in the entropy, from its probability and the log of its share.
template <class Real>
SEMICRF_INLINE Vec<Real> surprise(Vec<Real> probability, Vec<Real> log_share) {
  return probability == 0 ? Vec<Real>{} : -probability * log_share;
}

}  // namespace semicrf::SEMICRF_ISA
