// Upper bounds on a tile's inner products, from its quantised frames, at a fraction of their cost.
#pragma once

#include "quantised_block.h"

namespace semicrf::SEMICRF_ISA {

// Whether bounds pay. Where they spare little, they are tried less and less often.
class Backoff {
 public:
  bool is_paying() const { return overspend_ <= 0; }

  // Whether to bound the next tile. Each tile that is not bounded shortens the pause.
  bool is_due() {
    if (pause_ == 0) return true;
    --pause_;
    return false;
  }

  // A tile took this share of the full product's time.
  void record(float share) {
    overspend_ = greater(overspend_ + share - kBreakEven, -kLeeway);
    if (overspend_ == -kLeeway) next_pause_ = kShortestPause;
    if (overspend_ < kLeeway) return;
    pause_ = next_pause_;
    next_pause_ = lesser(2 * next_pause_, kLongestPause);
    overspend_ = kLeeway - 0.5f;
  }

 private:
  static constexpr float kBreakEven = 0.85f, kLeeway = 2;
  static constexpr int kShortestPause = 16, kLongestPause = 1024;  // tiles

  float overspend_ = 0;  // in full tiles' time, beyond the break-even point
  int pause_ = 0;
  int next_pause_ = kShortestPause;
};

template <class Stored>
class ScoreBound {
 public:
  static constexpr bool kWorks = sizeof(RealOf<Stored>) == 4;

  ScoreBound(const SemicrfProblem& problem, int64_t width, bool wanted)
      : slots_(wanted && suits(problem) ? problem.band / kTile + 3 : 0),
        features_(slots_ ? width : 0),
        blocks_(slots_),
        words_(slots_ ? (slots_ + 1) * kTile * width / kPerWord : 0),
        turned_(slots_ ? width * kLanes<float> : 0) {}

  void forget_track() { is_chosen_ = false; }
  bool is_paying() const { return slots_ && backoff_.is_paying(); }
  bool is_due() { return slots_ && backoff_.is_due(); }

  // This share of a bounded tile had to be computed after all.
  void record(float share) {
    backoff_.record(share + kCost * float(features_.count() + kOverhead) / features_.width());
  }

  // Calls finish(r, c, bound) for the window's rows. The whole block of rows must be readable, and
  // `panel` is the columns as [feature][kTile].
  template <class Finish>
  void bound(const Rows<Stored>& rows, const Rows<Stored>& columns, const float* panel,
             int64_t length, Window window, Prefetcher& prefetcher, Finish finish) {
    if (!is_chosen_) choose(rows, columns, length);
    const int64_t slot = window.row0 / kTile % slots_;
    const int count = columns_before(length, window.col0);
    if (blocks_[slot].first != window.row0) quantise_rows(rows, window.row0, length, slot);
    if (columns_.first != window.col0) quantise_columns(panel, window.col0, count);
    const Operands operands{words(slot), words(slots_), features_.count() / kPerWord};
    for (int c = 0; c < count; c += kVectors * kLanes<float>) {
      for (int r = window.begin; r < window.end; r += kPatchRows) {
        bound_patch(operands, blocks_[slot], r, c, prefetcher, finish);
      }
    }
  }

 private:
  static constexpr int kVectors = kPatchRows == 8 ? 3 : 2;  // across a patch
  // Of a leading feature against a float32 one, and the rest of the work in such features.
  static constexpr float kCost = kVectorBytes == 32 ? 0.3f : 0.5f, kOverhead = 32;

  struct Operands {
    const uint32_t *rows, *columns;
    int64_t depth;
  };

  // Beyond these, the bound costs too much or its slack is too little.
  static bool suits(const SemicrfProblem& problem) {
    return kWorks && problem.features >= 48 && problem.features <= 4096 && problem.scale > 0;
  }

  // The columns' come after the slots of rows.
  uint32_t* words(int64_t slot) const {
    return &words_[slot * kTile * features_.count() / kPerWord];
  }

  void choose(const Rows<Stored>& rows, const Rows<Stored>& columns, int64_t length) {
    features_.choose(rows, columns, length);
    for (int64_t slot = 0; slot < slots_; ++slot) blocks_[slot].first = -1;
    columns_.first = -1;
    is_chosen_ = true;
  }

  void quantise_rows(const Rows<Stored>& rows, int64_t first, int64_t length, int64_t slot) {
    blocks_[slot].first = first;
    for (int r = 0; r < kTile; r += kLanes<float>) {
      rows.turn(first + r, length, turned_.data(), kLanes<float>);
      Quantiser(features_, turned_.data(), kLanes<float>).write(blocks_[slot], words(slot), r, 0);
    }
  }

  void quantise_columns(const float* panel, int64_t first, int count) {
    columns_.first = first;
    for (int c = 0; c < kTile; c += kLanes<float>) {
      const int packed = lesser(c, (count - 1) / kLanes<float> * kLanes<float>);
      Quantiser(features_, panel + packed, kTile).write(columns_, words(slots_), c, kColumnGain);
    }
  }

  template <class Finish>
  SEMICRF_INLINE void bound_patch(Operands operands, const QuantisedBlock& rows, int r0, int c0,
                                  Prefetcher& prefetcher, Finish finish) const {
    Words sums[kPatchRows * kVectors];
    SEMICRF_UNROLL
    for (int n = 0; n < kPatchRows * kVectors; ++n) {
      sums[n] = splat(rows.start[r0 + n / kVectors]);
    }
    const uint32_t *down = operands.rows + r0, *across = operands.columns + c0;
    const uint32_t* const end = down + operands.depth * kTile;
    uintptr_t ahead = prefetcher.take(operands.depth / 2, across);
    for (; down < end; down += 2 * kTile, across += 2 * kTile, ahead += 64) {
      __builtin_prefetch(reinterpret_cast<const void*>(ahead), 0, 2);
      add_products(sums, down, across);
      add_products(sums, down + kTile, across + kTile);
    }
    SEMICRF_UNROLL
    for (int n = 0; n < kPatchRows * kVectors; ++n) {
      const int r = r0 + n / kVectors, c = c0 + n % kVectors * kLanes<float>;
      const auto product = Vec<int32_t>(sums[n] + (sums[n] << 16)) >> 16;
      const Floats errors = load(columns_.error + c) + rows.error[r];
      const Floats scales = load(columns_.scale + c) * rows.scale[r];
      const Floats rests = load(columns_.rest + c) * rows.rest[r];
      finish(r, c, (__builtin_convertvector(product, Floats) + errors) * scales + rests);
    }
  }

  static SEMICRF_INLINE void add_products(Words* sums, const uint32_t* down,
                                          const uint32_t* across) {
    SEMICRF_UNROLL
    for (int r = 0; r < kPatchRows; ++r) {
      SEMICRF_UNROLL
      for (int v = 0; v < kVectors; ++v) {
        Words& sum = sums[r * kVectors + v];
        sum = Words(Shorts(sum) + multiply_words(load(across + v * kLanes<float>), splat(down[r])));
#ifdef __SSE2__
        asm("" : "+v"(sum));  // or the sums are regrouped, and spill
#endif
      }
    }
  }

  const int64_t slots_;  // blocks of rows that are kept
  LeadingFeatures features_;
  Buffer<QuantisedBlock> blocks_;
  QuantisedBlock columns_;
  Buffer<uint32_t> words_;
  Buffer<float> turned_;
  Backoff backoff_;
  bool is_chosen_ = false;
};

}  // namespace semicrf::SEMICRF_ISA
