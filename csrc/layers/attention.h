// softmax(query @ key^T / sqrt(width)) @ value for each head, in float32, on short sequences.
//
// A vector's lanes are queries, so the softmax needs no sum across lanes, and a query's result
// depends neither on its neighbours nor on the threads.
#pragma once

#include "../simd/matmul.h"
#include "../simd/threads.h"
#include "interface.h"

namespace semicrf::SEMICRF_ISA {

SEMICRF_INLINE Vec<float> higher(Vec<float> a, Vec<float> b) { return a > b ? a : b; }

// 2^x for x of at most 0, within 4e-6 of itself, and never so small as to make denormals.
// The vectors go side by side, since each is one long chain of steps. NaN stays NaN.
SEMICRF_INLINE void apply_exp2(Vec<float> (&values)[kPatchRows]) {
  constexpr float kLeast = -60;
  constexpr float kRounder = (3 << 22) + 127;  // leaves a float's exponent in the low bits
  constexpr float kTerms[] = {9.61812911e-3, 5.55041087e-2, 2.40226507e-1, 6.93147181e-1, 1};
  Vec<float> powers[kPatchRows], series[kPatchRows];
  SEMICRF_UNROLL
  for (int r = 0; r < kPatchRows; ++r) {
    const Vec<float> clamped = higher(splat(kLeast), values[r]);
    const Vec<float> shifted = clamped + kRounder;
    values[r] = clamped - (shifted - kRounder);
    powers[r] = Vec<float>(Words(shifted) << 23);
    series[r] = splat(1.33335581e-3f);
  }
  SEMICRF_UNROLL
  for (const float term : kTerms) {
    SEMICRF_UNROLL
    for (int r = 0; r < kPatchRows; ++r) series[r] = series[r] * values[r] + term;
  }
  SEMICRF_UNROLL
  for (int r = 0; r < kPatchRows; ++r) values[r] = series[r] * powers[r];
}

class AttentionHead {
 public:
  explicit AttentionHead(const SemicrfInt8Attention& call)
      : call_(call),
        token_width_(call.heads * call.width),
        width_(ceil_div<int64_t>(call.width, kPadding) * kPadding),
        padded_keys_(ceil_div<int64_t>(call.keys, kPatchRows) * kPatchRows),
        keys_(call.keys * width_),
        values_(call.keys * width_),
        features_(width_ * kQueries),
        weights_(padded_keys_ * kQueries) {}

  void run(int64_t sequence, int64_t head) {
    const float* memory = call_.key_value + sequence * call_.keys * 2 * token_width_;
    copy_rows(keys_.data(), memory + head * call_.width);
    copy_rows(values_.data(), memory + token_width_ + head * call_.width);
    for (int64_t first = 0; first < call_.queries; first += kQueries) {
      const int count = lesser<int64_t>(kQueries, call_.queries - first);
      const int64_t corner = (sequence * call_.queries + first) * token_width_ + head * call_.width;
      read_queries(call_.query + corner, count);
      score(count);
      for (int column = 0; column < count; column += kWidth) exponentiate(column);
      average_values(count);
      write_results(call_.output + corner, count);
    }
  }

 private:
  static constexpr int kWidth = kLanes<float>;
  static constexpr int kQueries = kPatchVectors * kWidth;  // at a time
  static constexpr int kPadding = kWidth > kPatchRows ? kWidth : kPatchRows;

  // In the tensor, a head's rows are so far apart that they would share a few sets of the cache.
  void copy_rows(float* to, const float* from) const {
    for (int64_t key = 0; key < call_.keys; ++key, to += width_, from += 2 * token_width_) {
      for (int64_t n = 0; n < width_; n += kWidth) store(to + n, part_of(from, n));
    }
  }

  // A vector of a head's row, with zeros after its end.
  SEMICRF_INLINE Vec<float> part_of(const float* row, int64_t first) const {
    return first < call_.width ? gather(row + first, 1, call_.width - first) : Vec<float>{};
  }

  void read_queries(const float* from, int count) const {
    const float scale = float(kLog2E) / sqrtf(call_.width);
    for (int column = 0; column < count; column += kWidth) {
      for (int64_t first = 0; first < call_.width; first += kWidth) {
        Vec<float> square[kWidth];
        SEMICRF_UNROLL
        for (int n = 0; n < kWidth; ++n) {
          square[n] = scale * part_of(from + lesser(column + n, count - 1) * token_width_, first);
        }
        transpose(square);
        SEMICRF_UNROLL
        for (int n = 0; n < kWidth; ++n) store(feature(first + n) + column, square[n]);
      }
    }
  }

  void score(int count) {
    Product<float> product{{}, 1, features_.data(), kQueries, call_.width};
    for (int64_t key = 0; key < call_.keys; key += kPatchRows) {
      for (int r = 0; r < kPatchRows; ++r) {
        product.left[r] = keys_.data() + lesser(key + r, call_.keys - 1) * width_;
      }
      float* scores = weights_.data() + key * kQueries;
      multiply(product, 0, count, idle_, [=](int r, int64_t column, Vec<float> sum) {
        store(scores + r * kQueries + column, sum);
      });
    }
    for (int64_t n = call_.keys * kQueries; n < padded_keys_ * kQueries; n += kWidth) {
      store(weights_.data() + n, splat(-INFINITY));
    }
  }

  // From a vector of queries' scores to their weights, and the inverse of those weights' sum.
  void exponentiate(int column) {
    float* first = weights_.data() + column;
    float* end = first + padded_keys_ * kQueries;
    Vec<float> peak = load(first);
    for (float* place = first; place < end; place += kPatchRows * kQueries) {
      Vec<float> highest = load(place);
      SEMICRF_UNROLL
      for (int r = 1; r < kPatchRows; ++r) highest = higher(highest, load(place + r * kQueries));
      peak = higher(peak, highest);
    }
    Vec<float> sum = {};
    for (float* place = first; place < end; place += kPatchRows * kQueries) {
      Vec<float> weights[kPatchRows];
      SEMICRF_UNROLL
      for (int r = 0; r < kPatchRows; ++r) weights[r] = load(place + r * kQueries) - peak;
      apply_exp2(weights);
      SEMICRF_UNROLL
      for (int r = 0; r < kPatchRows; ++r) {
        store(place + r * kQueries, weights[r]);
        sum += weights[r];
      }
    }
    store(inverse_sums_ + column, 1 / sum);
  }

  void average_values(int count) {
    Product<float> product{{}, width_, weights_.data(), kQueries, call_.keys};
    for (int64_t first = 0; first < width_; first += kPatchRows) {
      for (int r = 0; r < kPatchRows; ++r) product.left[r] = values_.data() + first + r;
      multiply(product, 0, count, idle_, [&](int r, int64_t column, Vec<float> sum) {
        store(feature(first + r) + column, sum * load(inverse_sums_ + column));
      });
    }
  }

  void write_results(float* to, int count) const {
    for (int column = 0; column < count; column += kWidth) {
      for (int64_t first = 0; first < call_.width; first += kWidth) {
        Vec<float> square[kWidth];
        SEMICRF_UNROLL
        for (int n = 0; n < kWidth; ++n) square[n] = load(feature(first + n) + column);
        transpose(square);
        SEMICRF_UNROLL
        for (int n = 0; n < kWidth; ++n) {
          if (column + n >= count) break;
          scatter(to + (column + n) * token_width_ + first, 1, call_.width - first, square[n]);
        }
      }
    }
  }

  float* feature(int64_t index) const { return features_.data() + index * kQueries; }

  const SemicrfInt8Attention& call_;
  const int64_t token_width_;
  const int64_t width_;  // a head's, padded
  const int64_t padded_keys_;
  Buffer<float> keys_, values_;  // [keys, width_]
  Buffer<float> features_;       // [width_, kQueries]: of the queries, and then of the results
  Buffer<float> weights_;        // [padded_keys_, kQueries]
  float inverse_sums_[kQueries];
  Prefetcher idle_;
};

int attention(const SemicrfContext& context, const SemicrfInt8Attention& call) {
  const int64_t count = call.sequences * call.heads;
  is_out_of_memory = false;
  WorkQueue queue;
  return run_on_threads(context, lesser<int64_t>(context.threads, count), [&] {
    AttentionHead head(call);
    for (int64_t n = queue.take(); n < count; n = queue.take()) {
      head.run(n / call.heads, n % call.heads);
    }
  });
}

}  // namespace semicrf::SEMICRF_ISA
