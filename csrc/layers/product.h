// The matrix product of two factors, a tile of registers at a time.
//
// Every sum is added up in the order of its depth. A result therefore does not depend on the other
// lines of its factors, nor on how the lines are divided among tiles, calls or threads.
#pragma once

#include "factor.h"

namespace semicrf::SEMICRF_ISA {

// A tile's sums take 24 of 32 registers, or 12 of 16.
constexpr int kTileRows = 6;
#if SEMICRF_VECTOR_BYTES == 64 || defined(__aarch64__)
constexpr int kTileVectors = 4;
#else
constexpr int kTileVectors = 2;
#endif
constexpr int kTileColumns = kTileVectors * kWidth;

using Integers = Vec<int32_t>;

// These two add each lane's products to its sum. Assembly keeps the compiler from reordering them
// and spilling a sum, and needs no flag that an older compiler would lack.
SEMICRF_INLINE void add_products(Floats& sums, Floats left, Floats right) {
#if SEMICRF_VECTOR_BYTES > 16
  asm volatile("vfmadd231ps %2, %1, %0" : "+v"(sums) : "v"(left), "v"(right));
#else
  sums += left * right;
#endif
}

SEMICRF_INLINE void add_products(Integers& sums, Integers left, Integers right) {
#if defined(SEMICRF_VNNI) && SEMICRF_VECTOR_BYTES == 64
  asm volatile("vpdpwssd %2, %1, %0" : "+v"(sums) : "v"(left), "v"(right));
#elif defined(SEMICRF_VNNI)
  asm volatile("%{vex%} vpdpwssd %2, %1, %0" : "+x"(sums) : "x"(left), "x"(right));
#elif SEMICRF_VECTOR_BYTES > 16
  Integers products;
  asm volatile("vpmaddwd %3, %2, %1\nvpaddd %1, %0, %0"
               : "+v"(sums), "=&v"(products)
               : "v"(left), "v"(right));
#elif defined(__SSE2__)
  sums += bit_cast<Integers>(_mm_madd_epi16(bit_cast<__m128i>(left), bit_cast<__m128i>(right)));
#else
  // In unsigned words, since a span that is not finite has arbitrary integers.
  const auto low = [](Integers pairs) { return Integers(Words(pairs) << 16) >> 16; };
  const Words products = Words(low(left) * low(right)) + Words((left >> 16) * (right >> 16));
  sums = Integers(Words(sums) + products);
#endif
}

template <class Number>
struct WordOf {
  using Type = float;
};

template <>
struct WordOf<Int16> {
  using Type = int32_t;
};

// The sums of the left lines from `row` on with the first right lines, over one span. A stride of 0
// stands for the factor's own. It is not inlined, since GCC would then keep sums in memory.
template <int kLeftStride, int kRightStride, class Number, int kVectors>
__attribute__((noinline)) void sum_tile_with(Floats (&tile)[kTileRows][kVectors],
                                             const Factor<Number>& left, int64_t row,
                                             const Factor<Number>& right) {
  using Word = typename WordOf<Number>::Type;
  const float* lines[kTileRows];
  SEMICRF_UNROLL
  for (int r = 0; r < kTileRows; ++r) lines[r] = left.line(lesser(row + r, left.lines - 1));
  const int64_t left_stride = kLeftStride ? kLeftStride : left.word_stride;
  const int64_t right_stride = kRightStride ? kRightStride : right.word_stride;
  const int64_t panel_stride = right.panel_stride;
  const float* panels = right.words;

  Vec<Word> sums[kTileRows][kVectors] = {};
  const auto add_word = [&](int64_t n) __attribute__((always_inline)) {
    Vec<Word> across[kVectors];
    SEMICRF_UNROLL
    for (int v = 0; v < kVectors; ++v) {
      across[v] = bit_cast<Vec<Word>>(load(panels + v * panel_stride + n * right_stride));
    }
    SEMICRF_UNROLL
    for (int r = 0; r < kTileRows; ++r) {
      Word word;
      memcpy(&word, lines[r] + n * left_stride, sizeof word);
      SEMICRF_UNROLL
      for (int v = 0; v < kVectors; ++v) add_products(sums[r][v], splat(word), across[v]);
    }
  };
  constexpr int kAtOnce = kLeftStride ? 4 : 1;
  const int64_t words = ceil_div<int64_t>(left.depth, Number::kPerWord);
  int64_t n = 0;
  for (; n + kAtOnce <= words; n += kAtOnce) {
    SEMICRF_UNROLL
    for (int step = 0; step < kAtOnce; ++step) add_word(n + step);
  }
  for (; n < words; ++n) add_word(n);

  SEMICRF_UNROLL
  for (int r = 0; r < kTileRows; ++r) {
    SEMICRF_UNROLL
    for (int v = 0; v < kVectors; ++v) tile[r][v] = __builtin_convertvector(sums[r][v], Floats);
  }
}

// The usual strides are constants, so that the loop has few instructions beside its products.
template <class Number, int kVectors>
SEMICRF_INLINE void sum_tile(Floats (&tile)[kTileRows][kVectors], const Factor<Number>& left,
                             int64_t row, const Factor<Number>& right) {
  const bool is_packed = right.word_stride == kWidth;
  if (is_packed && left.word_stride == 1) {
    sum_tile_with<1, kWidth>(tile, left, row, right);
  } else if (is_packed && left.word_stride == kWidth) {
    sum_tile_with<kWidth, kWidth>(tile, left, row, right);
  } else {
    sum_tile_with<0, 0>(tile, left, row, right);
  }
}

// result = start + tile, from `row` on, as far as the result reaches.
template <class Number, int kVectors>
SEMICRF_INLINE void write_tile(const Matrix& result, const Matrix& start, int64_t row,
                               const float* left_units, const float* right_units,
                               const Floats (&tile)[kTileRows][kVectors]) {
  const int64_t last_lanes = result.columns - (kVectors - 1) * kWidth;
  SEMICRF_UNROLL
  for (int r = 0; r < kTileRows; ++r) {
    if (row + r >= result.rows) break;
    SEMICRF_UNROLL
    for (int v = 0; v < kVectors; ++v) {
      const int64_t lanes = v + 1 < kVectors ? kWidth : last_lanes;
      Floats values = tile[r][v];
      if (Number::kIsRounded) values *= load(right_units + v * kWidth) * left_units[row + r];
      if (start.data) values += load_first(start.row(row + r) + v * kWidth, lanes);
      store_first(result.row(row + r) + v * kWidth, lanes, values);
    }
  }
}

// One span of the product with right lines that fill kVectors vectors, the last maybe in part.
template <class Number, int kVectors>
__attribute__((noinline)) void multiply_strip(const Matrix result, const Matrix start,
                                              const Factor<Number> left,
                                              const Factor<Number> right) {
  constexpr int kLineValues = os::kCacheLine / sizeof(float);
  for (int64_t row = 0; row < left.lines; row += kTileRows) {
    // The result may lie in main memory, and has the time of the sums to arrive.
    SEMICRF_UNROLL
    for (int r = 0; r < kTileRows; ++r) {
      SEMICRF_UNROLL
      for (int c = 0; c < kVectors * kWidth; c += kLineValues) {
        prefetch(result.data, (row + r) * result.stride + c);
      }
    }
    Floats tile[kTileRows][kVectors];
    sum_tile(tile, left, row, right);
    write_tile<Number>(result, start, row, left.units, right.units, tile);
  }
}

template <class Number, int kVectors = kTileVectors>
SEMICRF_INLINE void multiply_narrowest_strip(Matrix result, Matrix start,
                                             const Factor<Number>& left,
                                             const Factor<Number>& right) {
  if constexpr (kVectors > 1) {
    if (right.lines <= (kVectors - 1) * kWidth) {
      return multiply_narrowest_strip<Number, kVectors - 1>(result, start, left, right);
    }
  }
  multiply_strip<Number, kVectors>(result, start, left, right);
}

// result[i][j] = start[i][j] + the inner product of left line i with right line j.
// `start` may be kNothing, a `repeated` bias, or the result itself.
template <class Number>
void multiply(Matrix result, const Factor<Number>& left, const Factor<Number>& right,
              Matrix start = kNothing) {
  for (int64_t first = 0; first < left.depth; first += kSpan) {
    const Factor<Number> left_span = left.span(first);
    const Factor<Number> right_span = right.span(first);
    for (int64_t column = 0; column < right.lines; column += kTileColumns) {
      const Matrix strip = result.some_columns(column, kTileColumns);
      const Matrix strip_start = start.data ? start.some_columns(column, kTileColumns) : kNothing;
      const Factor<Number> lines = right_span.some_lines(column, kTileColumns);
      multiply_narrowest_strip(strip, strip_start, left_span, lines);
    }
    start = result;
  }
}

template <class Number>
void multiply_add(Matrix result, const Factor<Number>& left, const Factor<Number>& right) {
  multiply(result, left, right, result);
}

}  // namespace semicrf::SEMICRF_ISA
