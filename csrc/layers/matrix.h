// A view of a matrix of floats, memory for one, and the plain steps between two products.
#pragma once

#include "../simd/storage.h"

namespace semicrf::SEMICRF_ISA {

using Floats = Vec<float>;
constexpr int kWidth = kLanes<float>;

SEMICRF_INLINE int64_t round_up(int64_t count, int64_t multiple) {
  return ceil_div(count, multiple) * multiple;
}

// If either argument is NaN, these two return the second.
SEMICRF_INLINE Floats higher(Floats a, Floats b) { return a > b ? a : b; }
SEMICRF_INLINE Floats lower(Floats a, Floats b) { return a < b ? a : b; }

// Reads up to `count` values. Further lanes are 0, and their memory is not touched.
SEMICRF_INLINE Floats load_first(const float* from, int64_t count) {
  if (__builtin_expect(count >= kWidth, true)) return load(from);
#if SEMICRF_VECTOR_BYTES == 64
  return _mm512_maskz_loadu_ps((1 << greater<int64_t>(count, 0)) - 1, from);
#else
  return gather(from, 1, count);
#endif
}

// Writes up to `count` values, of which there is at least one.
SEMICRF_INLINE void store_first(float* to, int64_t count, Floats values) {
  if (__builtin_expect(count >= kWidth, true)) return store(to, values);
#if SEMICRF_VECTOR_BYTES == 64
  _mm512_mask_storeu_ps(to, (1 << count) - 1, values);
#else
  scatter(to, 1, count, values);
#endif
}

struct Matrix {
  float* data;
  int64_t rows;
  int64_t columns;
  int64_t stride;  // from one row to the next

  float* row(int64_t index) const { return data + index * stride; }

  // These two stop at the matrix's edge, if that comes before `count`.
  Matrix some_rows(int64_t first, int64_t count) const {
    return {row(first), lesser(count, rows - first), columns, stride};
  }

  Matrix some_columns(int64_t first, int64_t count) const {
    return {data + first, rows, lesser(count, columns - first), stride};
  }
};

// No matrix at all, where one is optional.
constexpr Matrix kNothing = {};

inline Matrix contiguous(const float* data, int64_t rows, int64_t columns) {
  return {const_cast<float*>(data), rows, columns, columns};
}

// The same values in every row. Null values give kNothing.
inline Matrix repeated(const float* values) { return {const_cast<float*>(values), 0, 0, 0}; }

// Uninitialised memory for a matrix of up to this size.
class Scratch {
 public:
  Scratch(int64_t rows, int64_t columns)
      : stride_(odd_cache_lines(columns)), columns_(columns), values_(rows * stride_) {}

  Matrix matrix(int64_t rows) const { return matrix(rows, columns_); }
  Matrix matrix(int64_t rows, int64_t columns) const {
    return {values_.data(), rows, columns, stride_};
  }

 private:
  // With a power of two for its stride, a column would fall into a few sets of the cache.
  static int64_t odd_cache_lines(int64_t columns) {
    constexpr int64_t kLine = os::kCacheLine / sizeof(float);
    return (ceil_div(columns, kLine) | 1) * kLine;
  }

  const int64_t stride_;
  const int64_t columns_;
  const Buffer<float> values_;
};

// to += from, for `count` values.
SEMICRF_INLINE void add_values(float* to, const float* from, int64_t count) {
  for (int64_t n = 0; n < count; n += kWidth) {
    const int64_t left = count - n;
    store_first(to + n, left, load_first(to + n, left) + load_first(from + n, left));
  }
}

SEMICRF_INLINE void copy_values(float* to, const float* from, int64_t count) {
  for (int64_t n = 0; n < count; n += kWidth) {
    store_first(to + n, count - n, load_first(from + n, count - n));
  }
}

// The inner product of two rows, each multiplied by `scale` first.
SEMICRF_INLINE float dot(const float* left, const float* right, int64_t count, float scale = 1) {
  constexpr int kChains = 4;  // so that no addition waits for the one before
  Floats sums[kChains] = {};
  int64_t n = 0;
  for (; n + kChains * kWidth <= count; n += kChains * kWidth) {
    SEMICRF_UNROLL
    for (int chain = 0; chain < kChains; ++chain) {
      const int64_t place = n + chain * kWidth;
      sums[chain] += (load(left + place) * scale) * (load(right + place) * scale);
    }
  }
  for (; n < count; n += kWidth) {
    sums[0] +=
        (load_first(left + n, count - n) * scale) * (load_first(right + n, count - n) * scale);
  }
  return sum_lanes<float>((sums[0] + sums[1]) + (sums[2] + sums[3]));
}

// Adds all rows of the matrix to `sums`, which have room up to a whole vector of floats.
inline void add_rows(double* sums, Matrix matrix) {
  constexpr int kRowsInFloat32 = 8;  // at a time
  for (int64_t first = 0; first < matrix.rows; first += kRowsInFloat32) {
    const Matrix rows = matrix.some_rows(first, kRowsInFloat32);
    for (int64_t c = 0; c < matrix.columns; c += kWidth) {
      Floats total = {};
      for (int64_t r = 0; r < rows.rows; ++r)
        total += load_first(rows.row(r) + c, rows.columns - c);
      float totals[kWidth];
      store(totals, total);
      for (int half = 0; half < kWidth; half += kLanes<double>) {
        store(sums + c + half, load(sums + c + half) + load_wide(totals + half));
      }
    }
  }
}

}  // namespace semicrf::SEMICRF_ISA
