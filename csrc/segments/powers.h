// An exponential as mantissa * 2^exponent, which has any range and is multiplied without an exp.
//
//   score = whole * ln 2 + rest,   mantissa = exp(rest)
//
// Exponents are whole numbers held as Reals, so -inf is still a mask.
#pragma once

#include "wide.h"

namespace semicrf::SEMICRF_ISA {

constexpr int kFarExponent = 1 << 22;  // a few within it add up exactly in a float

template <class Real>
SEMICRF_INLINE Wide<Real> whole_of(Wide<Real> scores) {
  const auto rounder = Wide<Real>::all(3ll << 51);
  return scores * Wide<Real>::all(kLog2E) + rounder - rounder;
}

template <class Real>
SEMICRF_INLINE Wide<Real> rest_of(Wide<Real> scores) {
  return scores - whole_of(scores) * Wide<Real>::all(kLn2);
}

// A score that is infinite, or too large to have a rest, has the mantissa 1.
template <class Real>
SEMICRF_INLINE Vec<Real> mantissa_of(Wide<Real> scores) {
  const Vec<Real> rest = rest_of(scores).rounded();
  return exp_near_zero<Real>(rest * rest < 1 ? rest : Vec<Real>{});
}

// One that is far above 0, or NaN, becomes +inf. One that is far below stays finite even in a sum,
// since only a mask may make a segment impossible.
template <class Real>
SEMICRF_INLINE Vec<Real> exponent_of(Wide<Real> whole) {
  constexpr double kLowest = -1e12;
  const auto floored = Wide<Real>::each([&](int n) {
    const Vec<double> value = whole.part[n];
    return value < kLowest && value != kImpossible ? splat(kLowest) : value;
  });
  const Vec<Real> exponent = floored.rounded();
  return exponent <= kFarExponent ? exponent : splat(Limits<Real>::kInfinity);
}

template <class Real>
constexpr int kNegligibleExponent = Limits<Real>::kSingle ? -48 : -80;

// 2^(exponent - peak), or 0 where that is negligible or NaN. The peak must not be far from 0.
template <class Real>
SEMICRF_INLINE Vec<Real> power_below(Vec<Real> exponent, Vec<Real> peak) {
  using Bits = Vec<typename SameWidth<Real>::Bits>;
  constexpr int kMantissa = Limits<Real>::kSingle ? 23 : 52;
  constexpr int kBias = Limits<Real>::kSingle ? 127 : 1023;
  constexpr Real kShifter = (1ll << kMantissa) + kBias;  // leaves an exponent in the low bits
  const Vec<Real> shifted = exponent + (kShifter - peak);
  const Bits is_kept = Bits(shifted >= kShifter + kNegligibleExponent<Real>);
  return Vec<Real>(Bits(shifted) << kMantissa & is_kept);
}

}  // namespace semicrf::SEMICRF_ISA
