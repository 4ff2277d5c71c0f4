// From a row of floats to its integers and its scale.
//
// Random signs and a Hadamard matrix first spread each large value over up to 32 places, eight
// apart. The weights have had the same rotation, so the product is unchanged.
#pragma once

#include "interface.h"
#include "product.h"

namespace semicrf::SEMICRF_ISA {

// Rounding adds at most 2 to a group's norm.
constexpr float kLargestInteger = 127, kLargestNorm = 179;

// Lanes are at most eight, so that the rotation needs no shuffle.
constexpr int kRowLanes = kLanes<float> < kBlockWords ? kLanes<float> : kBlockWords;
using Floats = Pack<float, kRowLanes>::Type;
using RowWords = Pack<uint32_t, kRowLanes>::Type;

SEMICRF_INLINE Floats load_floats(const float* from) {
  Floats values;
  memcpy(&values, from, sizeof values);
  return values;
}

SEMICRF_INLINE float sum_of_squares(const float* row, int64_t inputs) {
  constexpr int kChains = 4;
  Vec<float> sums[kChains] = {};
  int64_t first = 0;
  for (; first + kChains * kLanes<float> <= inputs; first += kChains * kLanes<float>) {
    SEMICRF_UNROLL
    for (int n = 0; n < kChains; ++n) {
      const Vec<float> values = load(row + first + n * kLanes<float>);
      sums[n] += values * values;
    }
  }
  float rest = 0;
  for (; first < inputs; ++first) rest += row[first] * row[first];
  return sum_lanes<float>((sums[0] + sums[1]) + (sums[2] + sums[3])) + rest;
}

// Mixes each kOrder values that are `stride` apart, by a Hadamard matrix of ones and minus ones.
template <int kOrder, class Read>
SEMICRF_INLINE void mix(float* to, int64_t count, int64_t stride, Read read) {
  for (int64_t first = 0; first < count; first += kOrder * stride) {
    for (int64_t place = first; place < first + stride; place += kRowLanes) {
      Floats values[kOrder];
      SEMICRF_UNROLL
      for (int n = 0; n < kOrder; ++n) values[n] = read(place + n * stride);
      SEMICRF_UNROLL
      for (int stage = 0; stage < __builtin_ctz(kOrder); ++stage) {
        SEMICRF_UNROLL
        for (int n = 0; n < kOrder; ++n) {
          if (n >> stage & 1) continue;
          const Floats low = values[n], high = values[n + (1 << stage)];
          values[n] = low + high;
          values[n + (1 << stage)] = low - high;
        }
      }
      SEMICRF_UNROLL
      for (int n = 0; n < kOrder; ++n) memcpy(to + place + n * stride, &values[n], sizeof(Floats));
    }
  }
}

class RowQuantiser {
 public:
  explicit RowQuantiser(const SemicrfInt8Linear& layer)
      : layer_(layer), count_(ceil_div<int64_t>(layer.inputs, kBlock) * kBlock), values_(count_) {}

  // Writes a block's words every `step` words, and returns what one unit of them stands for.
  float run(int32_t* words, int64_t step, const float* row, const float* centre) {
    rotate(row, centre);
    const Sizes sizes = measure();
    const float unit = greater(sizes.value / kLargestInteger, sizes.group / kLargestNorm);
    round(words, step, unit > 1e-30f ? 1 / unit : 0);
    return unit + 0 * sizes.squares;  // a NaN, which a maximum can lose, reaches the output
  }

 private:
  struct Sizes {
    float value, group;  // the largest magnitude, and the largest norm of a group
    float squares;       // the sum of all
  };

  void rotate(const float* row, const float* centre) {
    float* values = values_.data();
    if (count_ != layer_.inputs) {
      memcpy(values, row, layer_.inputs * sizeof(float));
      memset(values + layer_.inputs, 0, (count_ - layer_.inputs) * sizeof(float));
      row = values;
    }
    const float* signs = layer_.signs;
    const auto given = [=](int64_t n) {
      const Floats own = load_floats(row + n);
      return (centre ? own - load_floats(centre + n) : own) * load_floats(signs + n);
    };
    const auto mixed = [=](int64_t n) { return load_floats(values + n); };
    if (layer_.rotation == 1) return mix<1>(values, count_, kBlockWords, given);
    mix<4>(values, count_, kBlockWords, given);
    if (layer_.rotation == 8) mix<2>(values, count_, kBlock, mixed);
    if (layer_.rotation == 16) mix<4>(values, count_, kBlock, mixed);
    if (layer_.rotation == 32) mix<8>(values, count_, kBlock, mixed);
  }

  Sizes measure() const {
    Floats peaks = {};
    float group = 0, squares = 0;
    for (int64_t first = 0; first < count_; first += kBlock / 2) {
      Floats sums = {}, highest = {};
      SEMICRF_UNROLL
      for (int n = 0; n < kBlock / 2; n += kRowLanes) {
        const Floats values = load_floats(values_.data() + first + n);
        const Floats sizes = Floats(RowWords(values) & 0x7fffffff);
        sums += values * values;
        highest = n == 0 ? sizes : (sizes > highest ? sizes : highest);
      }
      peaks = highest > peaks ? highest : peaks;
      const float sum = sum_lanes<float, kRowLanes>(sums);
      group = greater(sum, group);
      squares += sum;
    }
    float value = 0;
    SEMICRF_UNROLL
    for (int lane = 0; lane < kRowLanes; ++lane) value = greater(peaks[lane], value);
    return {value, sqrtf(group), squares};
  }

  void round(int32_t* words, int64_t step, float factor) const {
    constexpr float kRounder =
        (3 << 22) + kRowOffset;  // leaves the nearest integer in the low bits
    const float* values = values_.data();
    for (const float* end = values + count_; values < end; values += kBlock, words += step) {
      SEMICRF_UNROLL
      for (int lane = 0; lane < kBlockWords; lane += kRowLanes) {
        RowWords packed = {};
        SEMICRF_UNROLL
        for (int byte = 0; byte < 4; ++byte) {
          const Floats rounded =
              load_floats(values + byte * kBlockWords + lane) * factor + kRounder;
          packed |= (RowWords(rounded) & 0xff) << 8 * byte;
        }
        memcpy(words + lane, &packed, sizeof packed);
      }
    }
  }

  const SemicrfInt8Linear& layer_;
  const int64_t count_;
  Buffer<float> values_;
};

}  // namespace semicrf::SEMICRF_ISA
