// An upper bound on a tile's inner products, from 8-bit factors, at a quarter of their cost.
//
// Each frame's vector is x = scale * (integers + rest), scaled so that the integers' norm is at
// most 181. By Cauchy-Schwarz the product of two then fits 16 bits, so it can be added up in 16-bit
// lanes that wrap on the way, and it differs from the true one by at most 181 * (|rest| + |other
// rest|).
#pragma once

#include "rows.h"

namespace semicrf::SEMICRF_ISA {

// Only AVX2 has one. With 512-bit floats, these integer instructions would gain too little.
template <class Stored, bool kExists = kVectorBytes == 32 && sizeof(RealOf<Stored>) == 4>
class Screen {
 public:
  static constexpr bool kWorks = false;

  Screen(const SemicrfProblem&, bool /*wanted*/) {}
};

#if SEMICRF_VECTOR_BYTES == 32
template <class Stored>
class Screen<Stored, true> {
 public:
  static constexpr bool kWorks = true;

  Screen(const SemicrfProblem& problem, bool wanted)
      : words_(ceil_div<int64_t>(problem.features, 32) * 8),
        slots_(wanted && suits(problem) ? problem.band / kTile + 3 : 0),
        norm_(kNorm - 0.1f - 0.5f * sqrtf(float(problem.features))),
        blocks_(slots_),
        rows_(slots_ ? (slots_ + 1) * kTile * words_ : 0),
        panel_(slots_ ? kTile * words_ : 0) {
    for (int64_t n = 0; n < slots_; ++n) blocks_[n].track = -1;
  }

  // Whether to bound the next tile. Where that spares little, it is tried less and less often.
  bool is_due() { return slots_ && (pause_ == 0 || pause_-- < 0); }

  // This share of a bounded tile had to be computed after all.
  void record(float share) {
    debt_ = greater(debt_ + share - kBreakEven, -kLeeway);
    if (debt_ == -kLeeway) next_pause_ = kShortestPause;
    if (debt_ < kLeeway) return;
    pause_ = next_pause_;
    next_pause_ = lesser(2 * next_pause_, kLongestPause);
    debt_ = kLeeway - 0.5f;
  }

  // Calls finish(r, c, bound) for the window's rows and the block's columns. Both must be readable.
  template <class Finish>
  void bound(const Rows<Stored>& rows, const Rows<Stored>& columns, int64_t track, int64_t length,
             Window window, Prefetcher& prefetcher, Finish finish) {
    const int64_t slot = window.row0 / kTile % slots_;
    const int32_t* words = &rows_[slot * kTile * words_];
    code(rows, track, window.row0, length, blocks_[slot], &rows_[slot * kTile * words_]);
    if (code(columns, track, window.col0, length, columns_, &rows_[slots_ * kTile * words_]))
      pack();
    for (int c = 0; c < columns_before(length, window.col0); c += kColumns) {
      for (int r = window.begin; r < window.end; r += kRows) {
        bound_patch(words, blocks_[slot], r, c, prefetcher, finish);
      }
    }
  }

 private:
  using Floats = Vec<float>;
  using Ints = Vec<int32_t>;
  using Shorts = Vec<uint16_t>;

  static constexpr float kNorm = 181;
  // The largest integer, and what columns gain to be unsigned: a pair of products cannot saturate.
  static constexpr int kLargest = 90;
  // For the rounding of the float32 product and of the bound, in units of the integer product.
  static constexpr float kSlack = 16;
  static constexpr int kRows = 4, kColumns = 16;  // of a patch
  static constexpr float kBreakEven = 0.55f, kLeeway = 2;
  static constexpr int kShortestPause = 16, kLongestPause = 1024;  // tiles

  struct alignas(32) Block {
    float scale[kTile];  // NaN for a vector that is huge or not finite, which is never dismissed
    float error[kTile];
    uint32_t excess[kTile];  // what the columns' gain adds to a product, in the upper half
    int64_t track = -1, first = 0;
  };

  // Beyond these, the bound costs too much or its slack is too little.
  static bool suits(const SemicrfProblem& problem) {
    return problem.features >= 48 && problem.features <= 4096 && problem.scale > 0;
  }

  // Returns whether the block was not there yet.
  bool code(const Rows<Stored>& from, int64_t track, int64_t first, int64_t length, Block& block,
            int32_t* words) const {
    if (block.track == track && block.first == first) return false;
    block.track = track;
    block.first = first;
    for (int n = 0; n < kTile; ++n) {
      block.scale[n] = scale_of(from[lesser(first + n, length - 1)], from.width());
    }
    for (int n = 0; n < kTile; ++n) {
      round_row(from[lesser(first + n, length - 1)], from.width(), block, n, words + n * words_);
    }
    return true;
  }

  float scale_of(const float* row, int64_t width) const {
    Floats squares[4] = {}, tops[4] = {};
    for (int64_t d = 0; d < width; d += 32) {
      SEMICRF_UNROLL
      for (int n = 0; n < 4; ++n) {
        const Floats x = d + 8 * n < width ? load(row + d + 8 * n) : Floats{};
        squares[n] += x * x;
        tops[n] = _mm256_max_ps(tops[n], _mm256_andnot_ps(splat(-0.0f), x));
      }
    }
    const float norm = sqrtf(sum_lanes<float>(squares[0] + squares[1] + squares[2] + squares[3]));
    Floats top = _mm256_max_ps(_mm256_max_ps(tops[0], tops[1]), _mm256_max_ps(tops[2], tops[3]));
    top = _mm256_max_ps(top, _mm256_permute2f128_ps(top, top, 1));
    top = _mm256_max_ps(top, _mm256_permute_ps(top, 0x4e));
    const float scale = greater(norm / norm_, greater(top[0], top[1]) * (1.0f / kLargest));
    return norm < 0x1p40f ? greater(scale, 0x1p-40f) : NAN;  // so nothing overflows or underflows
  }

  // The bytes come out in another order than the features, the same for rows and columns.
  static void round_row(const float* row, int64_t width, Block& block, int r, int32_t* words) {
    const float inverse = 1 / block.scale[r];
    Floats rests[4] = {};
    __m256i total = {};
    for (int64_t d = 0; d < width; d += 32) {
      __m256i whole[4];
      SEMICRF_UNROLL
      for (int n = 0; n < 4; ++n) {
        const Floats x = d + 8 * n < width ? load(row + d + 8 * n) * inverse : Floats{};
        whole[n] = _mm256_cvtps_epi32(x);
        const Floats rest = x - _mm256_cvtepi32_ps(whole[n]);
        rests[n] += rest * rest;
      }
      const __m256i bytes = _mm256_packs_epi16(_mm256_packs_epi32(whole[0], whole[1]),
                                               _mm256_packs_epi32(whole[2], whole[3]));
      total = _mm256_add_epi16(total, _mm256_maddubs_epi16(_mm256_set1_epi8(kLargest), bytes));
      store(words + d / 4, bit_cast<Ints>(bytes));
    }
    const Words pairs = bit_cast<Words>(total);
    block.excess[r] = sum_lanes<uint32_t>(pairs + (pairs >> 16)) << 16;
    const float rest = sqrtf(sum_lanes<float>(rests[0] + rests[1] + rests[2] + rests[3]));
    block.error[r] = kNorm * rest + kSlack / 2;
  }

  // As [four features][column], unsigned.
  void pack() {
    for (int c = 0; c < kTile; c += 8) {
      for (int64_t w = 0; w < words_; w += 8) {
        Ints square[8];
        SEMICRF_UNROLL
        for (int n = 0; n < 8; ++n) {
          const auto bytes = bit_cast<__m256i>(load(&rows_[(slots_ * kTile + c + n) * words_ + w]));
          square[n] = bit_cast<Ints>(_mm256_add_epi8(bytes, _mm256_set1_epi8(kLargest)));
        }
        transpose(square);
        SEMICRF_UNROLL
        for (int n = 0; n < 8; ++n) store(&panel_[(w + n) * kTile + c], square[n]);
      }
    }
  }

  // A column has two 16-bit sums, of two features in each four.
  template <class Finish>
  SEMICRF_INLINE void bound_patch(const int32_t* words, const Block& rows, int r0, int c0,
                                  Prefetcher& prefetcher, Finish finish) const {
    Shorts sums[kRows][2] = {};
    const int32_t *down = words + r0 * words_, *across = &panel_[c0];
    uintptr_t ahead = prefetcher.take(words_, across);
    for (int64_t w = 0; w < words_; w += 4, down += 4, across += 4 * kTile, ahead += 64) {
      __builtin_prefetch(reinterpret_cast<const void*>(ahead), 0, 2);
      SEMICRF_UNROLL
      for (int step = 0; step < 4; ++step) {
        SEMICRF_UNROLL
        for (int n = 0; n < kRows * 2; ++n) {
          Shorts& sum = sums[n / 2][n % 2];
          const auto columns = bit_cast<__m256i>(load(across + step * kTile + n % 2 * 8));
          const __m256i row = _mm256_set1_epi32(down[n / 2 * words_ + step]);
          sum += bit_cast<Shorts>(_mm256_maddubs_epi16(columns, row));
          asm("" : "+x"(sum));  // or the sums are regrouped, and spill
        }
      }
    }
    SEMICRF_UNROLL
    for (int n = 0; n < kRows * 2; ++n) {
      const int r = r0 + n / 2, c = c0 + n % 2 * 8;
      const Words halves = bit_cast<Words>(sums[n / 2][n % 2]);
      const Ints product = bit_cast<Ints>(halves + (halves << 16) - rows.excess[r]) >> 16;
      const Floats errors = load(columns_.error + c) + rows.error[r];
      const Floats scales = load(columns_.scale + c) * rows.scale[r];
      finish(r, c, (__builtin_convertvector(product, Floats) + errors) * scales);
    }
  }

  const int64_t words_, slots_;  // four features each; blocks of rows that are kept
  const float norm_;             // of a scaled vector, which leaves room for its rounding
  Buffer<Block> blocks_;
  Block columns_;
  Buffer<int32_t> rows_, panel_;  // the last block of rows_ is the columns' before packing
  float debt_ = 0;
  int pause_ = 0, next_pause_ = kShortestPause;
};
#endif

}  // namespace semicrf::SEMICRF_ISA
