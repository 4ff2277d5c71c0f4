// The RMS norm and the GELU, forward and backward, and the exponential behind GELU and softmax.
#pragma once

#include "matrix.h"

namespace semicrf::SEMICRF_ISA {

// 2^x for x of at most 0, to 2e-7 of itself. It is never less than 2^-60, so that no denormal
// arises. NaN stays NaN.
SEMICRF_INLINE Floats exp2_negative(Floats x) {
  constexpr float kRounder =
      (3 << 22) + 127;  // a sum with it has a float's exponent in its low bits
  // A fit of 2^x from -1/2 to 1/2.
  constexpr float kTerms[] = {1.32647272e-3f, 9.67151281e-3f, 5.55073374e-2f,
                              0.240222421f,   0.693146978f,   1};
  const Floats clamped = higher(splat(-60.0f), x);
  const Floats shifted = clamped + kRounder;
  const Floats fraction = clamped - (shifted - kRounder);
  Floats series = splat(kTerms[0]);
  SEMICRF_UNROLL
  for (size_t n = 1; n < sizeof kTerms / sizeof(float); ++n) series = series * fraction + kTerms[n];
  return series * bit_cast<Floats>(bit_cast<Words>(shifted) << 23);
}

struct Gelu {
  Floats value;
  Floats slope;
};

// x * Phi(x). The normal tail is that of Abramowitz and Stegun's 26.2.17, which is within 7.5e-8.
SEMICRF_INLINE Gelu gelu(Floats x) {
  constexpr float kDensityAtZero = 0.398942280f;
  constexpr float kTerms[] = {1.330274429f, -1.821255978f, 1.781477937f, -0.356563782f,
                              0.319381530f};
  const Floats magnitude = bit_cast<Floats>(bit_cast<Words>(x) & 0x7fffffff);
  const Floats t = 1 / (1 + 0.2316419f * magnitude);
  const Floats bell = exp2_negative(x * x * float(-kLog2E / 2));
  Floats series = splat(kTerms[0] * kDensityAtZero);
  SEMICRF_UNROLL
  for (int n = 1; n < 5; ++n) series = series * t + kTerms[n] * kDensityAtZero;
  const Floats tail = series * t * bell;
  const Floats below = x > 0 ? 1 - tail : tail;
  return {x * below, below + lower(splat(10.0f), higher(splat(-10.0f), x)) * kDensityAtZero * bell};
}

inline void apply_gelu(Matrix result, Matrix input) {
  for (int64_t r = 0; r < input.rows; ++r) {
    for (int64_t c = 0; c < input.columns; c += kWidth) {
      const int64_t left = input.columns - c;
      store_first(result.row(r) + c, left, gelu(load_first(input.row(r) + c, left)).value);
    }
  }
}

// As `apply_gelu`. It also turns the gradient of the result into that of the input.
inline void apply_gelu_backward(Matrix result, Matrix gradient, Matrix input) {
  for (int64_t r = 0; r < input.rows; ++r) {
    for (int64_t c = 0; c < input.columns; c += kWidth) {
      const int64_t left = input.columns - c;
      const Gelu found = gelu(load_first(input.row(r) + c, left));
      float* place = gradient.row(r) + c;
      store_first(result.row(r) + c, left, found.value);
      store_first(place, left, load_first(place, left) * found.slope);
    }
  }
}

// Divides each row by the root of its mean square, and keeps the inverse of that root in `gains`.
inline void normalise(Matrix result, float* gains, Matrix input, float epsilon) {
  for (int64_t r = 0; r < input.rows; ++r) {
    const float squares = dot(input.row(r), input.row(r), input.columns);
    gains[r] = 1 / sqrtf(squares / input.columns + epsilon);
  }
  for (int64_t r = 0; r < input.rows; ++r) {
    for (int64_t c = 0; c < input.columns; c += kWidth) {
      const int64_t left = input.columns - c;
      store_first(result.row(r) + c, left, load_first(input.row(r) + c, left) * gains[r]);
    }
  }
}

// Adds the gradient of the norm's input to `total`, from that of its result `normed`.
inline void add_norm_gradient(Matrix total, Matrix gradient, Matrix normed, const float* gains) {
  for (int64_t r = 0; r < total.rows; ++r) {
    const float along = dot(gradient.row(r), normed.row(r), total.columns) / total.columns;
    for (int64_t c = 0; c < total.columns; c += kWidth) {
      const int64_t left = total.columns - c;
      const Floats across =
          load_first(gradient.row(r) + c, left) - along * load_first(normed.row(r) + c, left);
      store_first(total.row(r) + c, left, load_first(total.row(r) + c, left) + across * gains[r]);
    }
  }
}

}  // namespace semicrf::SEMICRF_ISA
