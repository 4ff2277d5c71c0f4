// Rounding a span of a matrix's rows or columns to 16-bit integers.
//
// A span is divided by a unit that brings its Euclidean norm down to kLargestNorm. Rounding adds at
// most sqrt(kSpan) / 2 to that norm, which leaves it under 2^15. So each integer fits 16 bits. By
// Cauchy-Schwarz, every partial sum of the products of two spans is under 2^30, and fits 32 bits.
//
// The two units are multiplied first, so a product under about 1e-29 may become zero.
//
// A span that holds NaN or an infinity gets such a unit, so none of its products is finite.
#pragma once

#include "matrix.h"

namespace semicrf::SEMICRF_ISA {

constexpr int64_t kSpan = 256;
constexpr float kLargestNorm = 32750;
constexpr float kLeastUnit = 1e-37f;  // its inverse is finite

// A sum of squares may have overflowed, or lost its terms to underflow. It is then taken again of
// the values times this scale.
SEMICRF_INLINE Floats scale_for(Floats squares) {
  const Floats one = splat(1.0f);
  const Floats if_not_small = squares < 1e38f ? one : one * 0x1p-70f;
  return squares < 1e-28f ? one * 0x1p64f : if_not_small;
}

SEMICRF_INLINE Floats unit_for(Floats scaled_norm, Floats scale) {
  const Floats unit = scaled_norm * (1 / kLargestNorm) / scale;
  return unit < kLeastUnit ? splat(kLeastUnit) : unit;
}

// The nearest integers to values * factor, in the low 16 bits of each lane.
SEMICRF_INLINE Words round_scaled(Floats values, Floats factor) {
  constexpr float kRounder = 3 << 22;  // the last place of a sum with it is worth 1
  return bit_cast<Words>(values * factor + kRounder);
}

// Writes the units of up to kWidth rows, as a whole vector.
SEMICRF_INLINE void find_row_units(float* units, Matrix rows) {
  float squares[kWidth] = {};
  for (int64_t r = 0; r < rows.rows; ++r) squares[r] = dot(rows.row(r), rows.row(r), rows.columns);
  const Floats scales = scale_for(load(squares));
  if (lanes_of(scales != 1) != 0) {
    for (int64_t r = 0; r < rows.rows; ++r) {
      squares[r] = dot(rows.row(r), rows.row(r), rows.columns, scales[r]);
    }
  }
  store(units, unit_for(square_root(load(squares)), scales));
}

// Writes the integers and the units of up to kWidth rows, each with zeros up to a whole vector.
// One row at a time, each would wait for its own root and divisions.
inline void round_rows(float* words, int64_t stride, float* units, Matrix rows) {
  find_row_units(units, rows);
  float factors[kWidth];
  store(factors, 1 / load(units));
  for (int64_t r = 0; r < rows.rows; ++r, words += stride) {
    const Floats factor = splat(factors[r]);
    for (int64_t n = 0; n < rows.columns; n += kWidth) {
      const Floats values = load_first(rows.row(r) + n, rows.columns - n);
      store_words(words + n / 2, round_scaled(values, factor));
    }
  }
}

// The sum of the squares of each column times its scale.
template <int kVectors>
SEMICRF_INLINE void sum_squares(Floats (&sums)[kVectors], Matrix matrix, const Floats* scales) {
  SEMICRF_UNROLL
  for (int v = 0; v < kVectors; ++v) sums[v] = Floats{};
  for (int64_t r = 0; r < matrix.rows; ++r) {
    SEMICRF_UNROLL
    for (int v = 0; v < kVectors; ++v) {
      Floats values = load_first(matrix.row(r) + v * kWidth, matrix.columns - v * kWidth);
      if (scales) values *= scales[v];
      sums[v] += values * values;
    }
  }
}

// The units of the matrix's columns, which fill kVectors vectors.
template <int kVectors>
SEMICRF_INLINE void find_column_units(float* units, Matrix matrix) {
  Floats squares[kVectors];
  sum_squares(squares, matrix, nullptr);
  Floats scales[kVectors];
  bool is_scaled = false;
  SEMICRF_UNROLL
  for (int v = 0; v < kVectors; ++v) {
    scales[v] = scale_for(squares[v]);
    is_scaled |= lanes_of(scales[v] != 1) != 0;
  }
  if (is_scaled) sum_squares(squares, matrix, scales);
  SEMICRF_UNROLL
  for (int v = 0; v < kVectors; ++v) {
    store(units + v * kWidth, unit_for(square_root(squares[v]), scales[v]));
  }
}

// Writes a panel for each kWidth columns of the matrix, in which a word holds two rows.
template <int kVectors>
SEMICRF_INLINE void round_panels(float* words, int64_t panel_stride, float* units, Matrix matrix) {
  find_column_units<kVectors>(units, matrix);
  Floats factors[kVectors];
  SEMICRF_UNROLL
  for (int v = 0; v < kVectors; ++v) factors[v] = 1 / load(units + v * kWidth);
  for (int64_t r = 0; r < matrix.rows; r += 2, words += kWidth) {
    SEMICRF_UNROLL
    for (int v = 0; v < kVectors; ++v) {
      const float* values = matrix.row(r) + v * kWidth;
      const int64_t left = matrix.columns - v * kWidth;
      const Floats even = load_first(values, left);
      const Floats odd = r + 1 < matrix.rows ? load_first(values + matrix.stride, left) : Floats{};
      const Words low = round_scaled(even, factors[v]) & 0xffff;
      const Words high = round_scaled(odd, factors[v]) << 16;
      store(words + v * panel_stride, bit_cast<Floats>(low | high));
    }
  }
}

// Writes the panels and the units of a matrix of at most kSpan rows.
inline void round_columns(float* words, int64_t panel_stride, float* units, Matrix matrix) {
  constexpr int kVectors = 4;
  constexpr int kColumns = kVectors * kWidth;
  int64_t first = 0;
  for (; first + kColumns <= matrix.columns; first += kColumns) {
    const Matrix whole = {matrix.data + first, matrix.rows, kColumns, matrix.stride};
    round_panels<kVectors>(words + first / kWidth * panel_stride, panel_stride, units + first,
                           whole);
  }
  for (; first < matrix.columns; first += kWidth) {
    const Matrix rest = matrix.some_columns(first, kWidth);
    round_panels<1>(words + first / kWidth * panel_stride, panel_stride, units + first, rest);
  }
}

}  // namespace semicrf::SEMICRF_ISA
