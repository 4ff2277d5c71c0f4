// The layer's rounding and product in 16 bits, for the layers whose errors reach the notes.
//
// A row is scaled by its norm, as each output's weights are, so by Cauchy-Schwarz their product
// fits 32 bits. That leaves so many bits that it needs no rotation.
#pragma once

#include "quantise.h"

namespace semicrf::SEMICRF_ISA {

constexpr int kWideBlock = 2 * kBlockWords;            // inputs in a block: two to a word
constexpr int kWidePanelWords = kBlockWords * kPanel;  // for one block
constexpr float kLargestWideNorm = 32767;

// The least power of two that is at least x, which is positive.
SEMICRF_INLINE float round_up_to_power_of_two(float x) {
  constexpr uint32_t kMantissa = (1 << 23) - 1;
  return bit_cast<float>((bit_cast<uint32_t>(x) + kMantissa) & ~kMantissa);
}

// Writes a block's words every `step` words, and returns what one unit of them stands for.
SEMICRF_INLINE float quantise_wide(int32_t* words, int64_t step, const float* row, int64_t inputs,
                                   float squares) {
  constexpr float kRounder = 3 << 22;  // leaves the nearest integer in the low bits
  const float unit = round_up_to_power_of_two(sqrtf(squares) / kLargestWideNorm);
  const float factor = squares > 1e-30f ? 1 / unit : 0;  // less may have lost terms to underflow
  const auto round_block = [=](int32_t* to, const float* values) __attribute__((always_inline)) {
    SEMICRF_UNROLL
    for (int lane = 0; lane < kBlockWords; lane += kRowLanes) {
      const Floats low = load_floats(values + lane) * factor + kRounder;
      const Floats high = load_floats(values + kBlockWords + lane) * factor + kRounder;
      const RowWords packed = (RowWords(low) & 0xffff) | RowWords(high) << 16;
      memcpy(to + lane, &packed, sizeof packed);
    }
  };
  int64_t first = 0;
  for (; first + kWideBlock <= inputs; first += kWideBlock, words += step) {
    round_block(words, row + first);
  }
  if (first < inputs) {
    float rest[kWideBlock] = {};
    memcpy(rest, row + first, (inputs - first) * sizeof(float));
    round_block(words, rest);
  }
  return unit + 0 * squares;  // a NaN reaches the output
}

// Adds each word's two products with both vectors of weights. As assembly, it keeps the compiler
// from spilling a sum, and has the order that is quickest on AMD's processors.
SEMICRF_INLINE void add_wide_products(Sums (&sums)[kTileVectors], Sums row,
                                      const Sums (&weights)[kTileVectors]) {
#if SEMICRF_VECTOR_BYTES == 16
  const auto low = [](Sums pairs) { return Sums(Words(pairs) << 16) >> 16; };
  for (int v = 0; v < kTileVectors; ++v) {
    sums[v] += low(row) * low(weights[v]) + (row >> 16) * (weights[v] >> 16);
  }
#elif !defined(SEMICRF_DOT_PRODUCTS)
  Sums first;
  asm volatile(
      "vpmaddwd %4, %2, %3\n"
      "vpmaddwd %5, %2, %2\n"
      "vpaddd %3, %0, %0\n"
      "vpaddd %2, %1, %1"
      : "+v"(sums[0]), "+v"(sums[1]), "+v"(row), "=&v"(first)
      : "v"(weights[0]), "v"(weights[1]));
#elif SEMICRF_VECTOR_BYTES == 64
  asm("vpdpwssd %2, %1, %0" : "+v"(sums[0]) : "v"(row), "v"(weights[0]));
  asm("vpdpwssd %2, %1, %0" : "+v"(sums[1]) : "v"(row), "v"(weights[1]));
#else
  asm("%{vex%} vpdpwssd %2, %1, %0" : "+x"(sums[0]) : "x"(row), "x"(weights[0]));
  asm("%{vex%} vpdpwssd %2, %1, %0" : "+x"(sums[1]) : "x"(row), "x"(weights[1]));
#endif
}

// `rows` is [blocks, kTileRows, kBlockWords], and `weights` are those of each vector of outputs.
SEMICRF_INLINE void multiply_wide_tile(Sums (&totals)[kTileRows][kTileVectors], const int32_t* rows,
                                       const int32_t* (&weights)[kTileVectors], int64_t blocks) {
  Sums sums[kTileRows][kTileVectors] = {};
  for (int64_t block = 0; block < blocks; ++block, rows += kTileRows * kBlockWords) {
    SEMICRF_UNROLL
    for (int word = 0; word < kBlockWords; ++word) {
      const int64_t place = block * kWidePanelWords + word * kPanel;
      const Sums across[kTileVectors] = {load(weights[0] + place), load(weights[1] + place)};
      SEMICRF_UNROLL
      for (int r = 0; r < kTileRows; ++r) {
        add_wide_products(sums[r], splat(rows[r * kBlockWords + word]), across);
      }
    }
  }
  SEMICRF_UNROLL
  for (int n = 0; n < kTileRows * kTileVectors; ++n) {
    totals[n / kTileVectors][n % kTileVectors] = sums[n / kTileVectors][n % kTileVectors];
  }
}

}  // namespace semicrf::SEMICRF_ISA
