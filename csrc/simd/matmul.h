// The register-tiled matrix product behind the scores and both of their gradients.
#pragma once

#include "storage.h"

namespace semicrf::SEMICRF_ISA {

// A patch of kPatchRows x kPatchVectors sums stays in registers: 24 of 32, or 12 of 16.
#if SEMICRF_VECTOR_BYTES == 64 || defined(__aarch64__)
constexpr int kPatchRows = 8;
#else
constexpr int kPatchRows = 4;
#endif
constexpr int kPatchVectors = 3;

// Memory that will be needed soon. The product's loop fetches it a line at a time, which hides
// the wait for main memory behind the arithmetic.
class Prefetcher {
 public:
  static constexpr int kStepsPerLine = 4;

  void clear() { count_ = 0; }

  void add(const void* begin, int64_t bytes) {
    if (bytes <= 0 || count_ == kCapacity) return;
    const uintptr_t address = reinterpret_cast<uintptr_t>(begin);
    spans_[count_++] = {address, address + bytes};
  }

  // Where a loop should fetch its `lines` from; `idle`, which is cached already, if nothing is due.
  uintptr_t take(int64_t lines, const void* idle) {
    if (count_ == 0) return reinterpret_cast<uintptr_t>(idle);
    Span& span = spans_[count_ - 1];
    const uintptr_t address = span.begin;
    span.begin += lines * 64;
    if (span.begin >= span.end) --count_;
    return address;
  }

 private:
  static constexpr int kCapacity = 2;
  struct Span {
    uintptr_t begin, end;
  } spans_[kCapacity];
  int count_ = 0;
};

// sum[r][c] = the sum over n < depth of left[r][n * left_step] * right[n * right_step + c]
template <class Real>
struct Product {
  const Real* left[kPatchRows];
  int64_t left_step;
  const Real* right;
  int64_t right_step;
  int64_t depth;
};

// Clang would start a step's loads during the step before, and with 16 registers spill a sum.
template <class V>
SEMICRF_INLINE void keep_in_order([[maybe_unused]] V& sum) {
#if defined(__clang__) && defined(__SSE2__) && SEMICRF_VECTOR_BYTES < 64
  asm volatile("" : "+v"(sum));
#endif
}

// Calls finish(r, c, sum) for each vector of the patch that starts at `column`. Every sum is added
// up in the order of n, so it does not depend on how the columns are cut into patches.
template <int kVectors, class Real, class Finish>
SEMICRF_INLINE void multiply_patch(const Product<Real>& product, int64_t column,
                                   Prefetcher& prefetcher, Finish finish) {
  Vec<Real> sums[kPatchRows][kVectors] = {};
  const Real* right = product.right + column;
  const auto step = [&](int64_t n) __attribute__((always_inline)) {
    Vec<Real> across[kVectors];
    SEMICRF_UNROLL
    for (int v = 0; v < kVectors; ++v) {
      across[v] = load(right + n * product.right_step + v * kLanes<Real>);
    }
    SEMICRF_UNROLL
    for (int r = 0; r < kPatchRows; ++r) {
      const Vec<Real> down = splat(product.left[r][n * product.left_step]);
      SEMICRF_UNROLL
      for (int v = 0; v < kVectors; ++v) {
        sums[r][v] += down * across[v];
        keep_in_order(sums[r][v]);
      }
    }
  };
  uintptr_t ahead = prefetcher.take(product.depth / Prefetcher::kStepsPerLine, right);
  int64_t n = 0;
  for (; n + Prefetcher::kStepsPerLine <= product.depth; n += Prefetcher::kStepsPerLine) {
    __builtin_prefetch(reinterpret_cast<const void*>(ahead), 0, 2);
    ahead += 64;
    SEMICRF_UNROLL
    for (int u = 0; u < Prefetcher::kStepsPerLine; ++u) step(n + u);
  }
  for (; n < product.depth; ++n) step(n);
  SEMICRF_UNROLL
  for (int r = 0; r < kPatchRows; ++r) {
    SEMICRF_UNROLL
    for (int v = 0; v < kVectors; ++v) finish(r, column + v * kLanes<Real>, sums[r][v]);
  }
}

// The product over the whole vectors that cover the columns [begin, end).
template <class Real, class Finish>
SEMICRF_INLINE void multiply(const Product<Real>& product, int64_t begin, int64_t end,
                             Prefetcher& prefetcher, Finish finish) {
  constexpr int64_t kWidth = kLanes<Real>;
  for (int64_t column = begin / kWidth * kWidth; column < end;) {
    const int64_t remaining = ceil_div(end - column, kWidth);
    if (remaining == 1) {
      multiply_patch<1>(product, column, prefetcher, finish);
      column += kWidth;
    } else if (remaining == 2 || remaining == 4) {
      multiply_patch<2>(product, column, prefetcher, finish);
      column += 2 * kWidth;
    } else {
      multiply_patch<kPatchVectors>(product, column, prefetcher, finish);
      column += kPatchVectors * kWidth;
    }
  }
}

}  // namespace semicrf::SEMICRF_ISA
