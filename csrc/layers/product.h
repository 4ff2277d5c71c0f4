// The exact integer product of a few quantised rows with two vectors of outputs.
#pragma once

#include "../simd/storage.h"

namespace semicrf::SEMICRF_ISA {

constexpr int kBlock = 32, kBlockWords = 8;  // inputs in a block, and words of four of them
constexpr int kPanel = 16;                   // outputs whose weights lie together
constexpr int kPanelWords = (kBlockWords + 1) * kPanel;  // for one block
constexpr int kTileRows = 6, kTileVectors = 2;           // twelve sums stay in registers

// x86's products take one side unsigned, so 128 is added to it. The weights bring the correction.
constexpr uint32_t kRowOffset = kVectorBytes >= 32 ? 128 : 0;

using Sums = Vec<int32_t>;
using Shorts = Vec<uint16_t>;

// The compiler would reorder the additions of a block, and then run out of registers.
SEMICRF_INLINE Shorts in_order(Shorts sum) {
#ifdef __SSE2__
  asm volatile("" : "+v"(sum));
#endif
  return sum;
}

// With 16 registers there is none for the 32-bit totals.
SEMICRF_INLINE void keep_in_memory([[maybe_unused]] Sums& total) {
#if defined(__SSE2__) && SEMICRF_VECTOR_BYTES < 64
  asm volatile("" : "+m"(total));
#endif
}

#ifdef SEMICRF_DOT_PRODUCTS

// Adds each word's four products. As assembly, it needs no flag that an older compiler would lack.
SEMICRF_INLINE Sums add_dot_products(Sums sums, Sums row, Sums weights) {
#if defined(__ARM_FEATURE_DOTPROD)
  asm("sdot %0.4s, %1.16b, %2.16b" : "+w"(sums) : "w"(row), "w"(weights));
#elif defined(__aarch64__)
  asm(".arch armv8.2-a+dotprod\nsdot %0.4s, %1.16b, %2.16b" : "+w"(sums) : "w"(row), "w"(weights));
#elif SEMICRF_VECTOR_BYTES == 64
  asm("vpdpbusd %2, %1, %0" : "+v"(sums) : "v"(row), "v"(weights));
#else
  asm("%{vex%} vpdpbusd %2, %1, %0" : "+x"(sums) : "x"(row), "x"(weights));
#endif
  return sums;
}

// `rows` is [blocks, kTileRows, kBlockWords], and `weights` are those of each vector of outputs.
SEMICRF_INLINE void multiply_tile(Sums (&totals)[kTileRows][kTileVectors], const int32_t* rows,
                                  const int32_t* (&weights)[kTileVectors], const int32_t* offsets,
                                  int64_t blocks) {
  Sums sums[kTileRows][kTileVectors];
  SEMICRF_UNROLL
  for (int n = 0; n < kTileRows * kTileVectors; ++n) {
    const int v = n % kTileVectors;
    sums[n / kTileVectors][v] = kRowOffset ? load(offsets + v * kLanes<int32_t>) : Sums{};
  }
  for (int64_t block = 0; block < blocks; ++block, rows += kTileRows * kBlockWords) {
    SEMICRF_UNROLL
    for (int word = 0; word < kBlockWords; ++word) {
      const int64_t place = block * kPanelWords + word * kPanel;
      const Sums across[kTileVectors] = {load(weights[0] + place), load(weights[1] + place)};
      SEMICRF_UNROLL
      for (int r = 0; r < kTileRows; ++r) {
        const Sums row = splat(rows[r * kBlockWords + word]);
        sums[r][0] = add_dot_products(sums[r][0], row, across[0]);
        sums[r][1] = add_dot_products(sums[r][1], row, across[1]);
      }
    }
  }
  SEMICRF_UNROLL
  for (int n = 0; n < kTileRows * kTileVectors; ++n) {
    totals[n / kTileVectors][n % kTileVectors] = sums[n / kTileVectors][n % kTileVectors];
  }
}

#else

// Each 16-bit lane's two products. The weights of a pair are at most 128 together, so on x86 their
// sum does not saturate.
SEMICRF_INLINE Shorts multiply_pairs(Sums row, Sums weights) {
#if SEMICRF_VECTOR_BYTES == 64
  return Shorts(_mm512_maddubs_epi16(__m512i(row), __m512i(weights)));
#elif SEMICRF_VECTOR_BYTES == 32
  return Shorts(_mm256_maddubs_epi16(__m256i(row), __m256i(weights)));
#else
  const auto high = [](Shorts pairs) { return Shorts(Vec<int16_t>(pairs) >> 8); };
  const Shorts a = Shorts(row), b = Shorts(weights);
  return high(a << 8) * high(b << 8) + high(a) * high(b);
#endif
}

// The sum of each word's two signed halves.
SEMICRF_INLINE Sums add_halves(Shorts halves) {
#if SEMICRF_VECTOR_BYTES == 64
  return Sums(_mm512_madd_epi16(__m512i(halves), _mm512_set1_epi16(1)));
#elif SEMICRF_VECTOR_BYTES == 32
  return Sums(_mm256_madd_epi16(__m256i(halves), _mm256_set1_epi16(1)));
#else
  return (Sums(Words(halves) << 16) >> 16) + (Sums(halves) >> 16);
#endif
}

// `rows` is [blocks, kTileRows, kBlockWords], and `weights` are those of each vector of outputs.
SEMICRF_INLINE void multiply_tile(Sums (&totals)[kTileRows][kTileVectors], const int32_t* rows,
                                  const int32_t* (&weights)[kTileVectors], const int32_t*,
                                  int64_t blocks) {
  SEMICRF_UNROLL
  for (int n = 0; n < kTileRows * kTileVectors; ++n) {
    totals[n / kTileVectors][n % kTileVectors] = Sums{};
  }
  for (int64_t block = 0; block < blocks; ++block, rows += kTileRows * kBlockWords) {
    const int32_t* own[kTileVectors] = {weights[0] + block * kPanelWords,
                                        weights[1] + block * kPanelWords};
    Shorts sums[kTileRows][kTileVectors];
    SEMICRF_UNROLL
    for (int word = 0; word < kBlockWords; ++word) {
      const Sums across[kTileVectors] = {load(own[0] + word * kPanel),
                                         load(own[1] + word * kPanel)};
      SEMICRF_UNROLL
      for (int r = 0; r < kTileRows; ++r) {
        const Sums row = splat(rows[r * kBlockWords + word]);
        SEMICRF_UNROLL
        for (int v = 0; v < kTileVectors; ++v) {
          const Shorts start = kRowOffset ? Shorts(load(own[v] + kBlockWords * kPanel)) : Shorts{};
          const Shorts before = word == 0 ? start : sums[r][v];
          sums[r][v] = in_order(before + multiply_pairs(row, across[v]));
          if (word + 1 < kBlockWords) continue;
          totals[r][v] += add_halves(sums[r][v]);
          keep_in_memory(totals[r][v]);
        }
      }
    }
  }
}

#endif

}  // namespace semicrf::SEMICRF_ISA
