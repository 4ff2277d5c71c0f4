// A square matrix of doubles that fits the nearest cache, and its product with a row.
#pragma once

#include "rows.h"

namespace semicrf::SEMICRF_ISA {

constexpr int64_t kFewLabels = 64;

struct SumOfProducts {
  static constexpr double kNothing = 0;
  static SEMICRF_INLINE Doubles times(double a, Doubles b) { return a * b; }
  static SEMICRF_INLINE Doubles plus(Doubles sum, Doubles term) { return sum + term; }
};

struct BestOfSums {
  static constexpr double kNothing = kImpossible;
  static SEMICRF_INLINE Doubles times(double a, Doubles b) { return a + b; }
  static SEMICRF_INLINE Doubles plus(Doubles best, Doubles term) { return larger(term, best); }
};

template <class Semiring>
class SmallMatrix {
 public:
  explicit SmallMatrix(int64_t labels)
      : rows_(ceil_div<int64_t>(labels, 2) * 2),
        width_(ceil_div<int64_t>(labels, kDoubles) * kDoubles),
        values_(rows_, width_) {
    if (values_.data()) fill(values_.data(), rows_ * width_, Semiring::kNothing);
  }

  double* operator[](int64_t row) const { return values_[row]; }

  // Both rows are padded to whole vectors.
  SEMICRF_INLINE void multiply(double* product, const double* row) const {
    int64_t c = 0;
    // One vector alone would take as long as four, since each sum waits for the one before.
    for (; c + 5 * kDoubles < width_; c += 4 * kDoubles) multiply_columns<4>(product, row, c);
    if (c + 5 * kDoubles == width_) multiply_columns<5>(product, row, c);
    if (c + 4 * kDoubles == width_) multiply_columns<4>(product, row, c);
    if (c + 3 * kDoubles == width_) multiply_columns<3>(product, row, c);
    if (c + 2 * kDoubles == width_) multiply_columns<2>(product, row, c);
    if (c + kDoubles == width_) multiply_columns<1>(product, row, c);
  }

 private:
  // The even and the odd rows have sums of their own, which do not wait for each other.
  template <int kVectors>
  SEMICRF_INLINE void multiply_columns(double* product, const double* row, int64_t c) const {
    Doubles even[kVectors];
    Doubles odd[kVectors];
    SEMICRF_UNROLL
    for (int v = 0; v < kVectors; ++v) even[v] = odd[v] = splat(Semiring::kNothing);
    const double* values = values_.data() + c;
    for (int64_t p = 0; p < rows_; p += 2, values += 2 * width_) {
      SEMICRF_UNROLL
      for (int v = 0; v < kVectors; ++v) {
        const double* column = values + v * kDoubles;
        even[v] = Semiring::plus(even[v], Semiring::times(row[p], load(column)));
        odd[v] = Semiring::plus(odd[v], Semiring::times(row[p + 1], load(column + width_)));
      }
    }
    SEMICRF_UNROLL
    for (int v = 0; v < kVectors; ++v) {
      store(product + c + v * kDoubles, Semiring::plus(even[v], odd[v]));
    }
  }

  const int64_t rows_;
  const int64_t width_;
  const Rows<double> values_;
};

}  // namespace semicrf::SEMICRF_ISA
