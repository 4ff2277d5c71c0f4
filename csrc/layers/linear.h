// A linear layer in 8 or 16 bits, with the steps around it done while its rows are in cache.
//
// A thread takes a strip of rows: it quantises each, multiplies tile by tile, and finishes each
// tile into the output. No row's result depends on the others, or on the threads.
#pragma once

#include "../simd/threads.h"
#include "centres.h"
#include "kernels.h"
#include "quantise.h"
#include "sixteen_bits.h"

namespace semicrf::SEMICRF_ISA {

constexpr int kStripRows = 8 * kTileRows, kTileColumns = kTileVectors * kLanes<float>;

// x * Phi(x), with the normal tail of Abramowitz and Stegun's 26.2.19, which is within 1.5e-7.
// The rows go side by side, since each is one long chain of steps.
SEMICRF_INLINE void apply_gelu(Vec<float> (&values)[kTileRows]) {
  constexpr float kTerms[] = {4.88906e-5, 3.80036e-5, 3.2776263e-3, 2.11410061e-2, 4.9867347e-2, 1};
  constexpr int kSquarings = 4;
  Vec<float> sizes[kTileRows], powers[kTileRows];
  SEMICRF_UNROLL
  for (int r = 0; r < kTileRows; ++r) {
    const Vec<float> magnitude = Vec<float>(Words(values[r]) & 0x7fffffff);
    values[r] += magnitude;
    sizes[r] = magnitude < 8 ? magnitude : splat(8.0f);
    powers[r] = splat(5.383e-6f);
  }
  SEMICRF_UNROLL
  for (int step = 0; step < 6 + kSquarings; ++step) {
    SEMICRF_UNROLL
    for (int r = 0; r < kTileRows; ++r) {
      powers[r] = step < 6 ? powers[r] * sizes[r] + kTerms[step] : powers[r] * powers[r];
    }
  }
  SEMICRF_UNROLL
  for (int r = 0; r < kTileRows; ++r) values[r] = 0.5f * (values[r] - sizes[r] / powers[r]);
}

template <int kBits>
class Strip {
 public:
  Strip(const SemicrfInt8Linear& layer, const Centres& centres)
      : layer_(layer),
        centres_(centres),
        blocks_(ceil_div<int64_t>(layer.inputs, kBlock) * kBits / 8),
        quantiser_(layer),
        words_(kStripRows * blocks_ * kBlockWords) {
    if (words_.data())
      memset(words_.data(), 0, kStripRows * blocks_ * kBlockWords * sizeof(int32_t));
  }

  void run(int64_t first) {
    const int count = lesser<int64_t>(kStripRows, layer_.rows - first);
    for (int r = 0; r < count; ++r) quantise(r, first + r);
    for (int64_t column = 0; column < layer_.outputs; column += kTileColumns) {
      const int columns = lesser<int64_t>(kTileColumns, layer_.outputs - column);
      const int32_t* weights[] = {weights_of(column), weights_of(column + kLanes<float>)};
      for (int r = 0; r < count; r += kTileRows) {
        Sums totals[kTileRows][kTileVectors];
        if constexpr (kBits == 8) {
          multiply_tile(totals, tile(r), weights, layer_.offsets + column, blocks_);
        } else {
          multiply_wide_tile(totals, tile(r), weights, blocks_);
        }
        if (count - r >= kTileRows && columns == kTileColumns) {
          finish(totals, rows_ + r, first + r, column, kTileRows, kTileColumns);
        } else {
          finish(totals, rows_ + r, first + r, column, count - r, columns);
        }
      }
    }
  }

 private:
  struct Row {
    float gain;  // the norm's
    float unit;  // what 1 in its integers stands for, after the norm
    const float* centre_product;
  };

  // Makes row `index` of the input the strip's row `r`.
  void quantise(int r, int64_t index) {
    constexpr int kStep = kTileRows * kBlockWords;
    int32_t* words = tile(r - r % kTileRows) + r % kTileRows * kBlockWords;
    const float* row = layer_.input + index * layer_.inputs;
    const bool has_norm = layer_.epsilon > 0;
    const float squares = has_norm || kBits == 16 ? sum_of_squares(row, layer_.inputs) : 0;
    const float gain = has_norm ? 1 / sqrtf(squares / layer_.inputs + layer_.epsilon) : 1;
    if constexpr (kBits == 8) {
      const int64_t sequence = index / layer_.length;
      const float* centre = layer_.exact ? centres_.mean(sequence) : nullptr;
      const float unit = quantiser_.run(words, kStep, row, centre);
      rows_[r] = {gain, gain * unit, centre ? centres_.product(sequence) : nullptr};
    } else {
      const float unit = quantise_wide(words, kStep, row, layer_.inputs, squares);
      rows_[r] = {gain, gain * unit, nullptr};
    }
  }

  int32_t* tile(int first_row) const { return words_.data() + first_row * blocks_ * kBlockWords; }

  const int32_t* weights_of(int64_t column) const {
    const int64_t panel_words = blocks_ * (kBits == 8 ? kPanelWords : kWidePanelWords);
    return layer_.weights + column / kPanel * panel_words + column % kPanel;
  }

  // Inlined once for whole tiles, whose sizes are then constants, and once for those at an edge.
  SEMICRF_INLINE void finish(const Sums (&totals)[kTileRows][kTileVectors], const Row* own,
                             int64_t first, int64_t column, int rows, int columns) const {
    const int64_t width = layer_.outputs, corner = first * width + column;
    const float* residual = layer_.residual;
    float* output = layer_.output;
    SEMICRF_UNROLL
    for (int v = 0; v < kTileVectors; ++v) {
      const int lane = v * kLanes<float>;
      const Vec<float> scales = load(layer_.scales + column + lane);
      const Vec<float> bias = load(layer_.bias + column + lane);
      Vec<float> values[kTileRows];
      SEMICRF_UNROLL
      for (int r = 0; r < kTileRows; ++r) {
        values[r] =
            __builtin_convertvector(totals[r][v], Vec<float>) * (scales * own[r].unit) + bias;
        if (kBits == 8 && layer_.exact && r < rows) {
          values[r] += own[r].gain * load(own[r].centre_product + column + lane);
        }
      }
      if (layer_.with_gelu) apply_gelu(values);
      SEMICRF_UNROLL
      for (int r = 0; r < kTileRows; ++r) {
        if (r >= rows || lane >= columns) break;
        const int64_t place = corner + r * width + lane;
        if (residual) values[r] += gather(residual + place, 1, columns - lane);
        scatter(output + place, 1, columns - lane, values[r]);
      }
    }
  }

  const SemicrfInt8Linear& layer_;
  const Centres& centres_;
  const int64_t blocks_;
  RowQuantiser quantiser_;
  Buffer<int32_t> words_;  // [tiles, blocks, kTileRows, kBlockWords]
  Row rows_[kStripRows] = {};
};

template <int kBits>
int run_strips(const SemicrfContext& context, const SemicrfInt8Linear& layer,
               const Centres& centres) {
  const int64_t strips = ceil_div<int64_t>(layer.rows, kStripRows);
  WorkQueue queue;
  return run_on_threads(context, lesser<int64_t>(context.threads, strips), [&] {
    Strip<kBits> strip(layer, centres);
    for (int64_t n = queue.take(); n < strips; n = queue.take()) strip.run(n * kStripRows);
  });
}

int linear(const SemicrfContext& context, const SemicrfInt8Linear& layer) {
  is_out_of_memory = false;
  const Centres centres(layer);
  if (layer.bits == 16) return run_strips<16>(context, layer, centres);
  const int64_t groups = ceil_div<int64_t>(centres.sequences, kTileRows);
  WorkQueue queue;
  const int status = run_on_threads(context, lesser<int64_t>(context.threads, groups), [&] {
    for (int64_t n = queue.take(); n < groups; n = queue.take()) centres.compute(n * kTileRows);
  });
  return status == SEMICRF_OK ? run_strips<8>(context, layer, centres) : status;
}

}  // namespace semicrf::SEMICRF_ISA
