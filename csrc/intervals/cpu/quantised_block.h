// A block of frames in a few bits each, from which an upper bound on their inner products follows.
//
// A frame's leading features are scale * (integers + rounding), scaled so that the integers' norm
// is at most 181. By Cauchy-Schwarz the product of two then fits 16 bits, so it can be added up in
// 16-bit lanes that wrap on the way, and it is out by at most 181 * (|rounding| + |the other's|).
// The remaining features add at most the product of their norms.
#pragma once

#include "rows.h"

namespace semicrf::SEMICRF_ISA {

using Floats = Vec<float>;
using Shorts = Vec<uint16_t>;

// A word holds a frame's next few integers, and a product of two words is a pair of 16-bit sums.
constexpr int kLargestInteger = 90;  // two products of bytes then cannot saturate
#if SEMICRF_VECTOR_BYTES >= 32
constexpr int kPerWord = 4, kColumnGain = kLargestInteger;  // one side has to be unsigned
#else
constexpr int kPerWord = 2, kColumnGain = 0;
#endif

SEMICRF_INLINE Shorts multiply_words(Words columns, Words row) {
#if SEMICRF_VECTOR_BYTES == 64
  return Shorts(_mm512_maddubs_epi16(__m512i(columns), __m512i(row)));
#elif SEMICRF_VECTOR_BYTES == 32
  return Shorts(_mm256_maddubs_epi16(__m256i(columns), __m256i(row)));
#else
  return Shorts(columns) * Shorts(row);
#endif
}

// The features that make up nearly all of a track's products. Training leaves many of the others
// close to 0. Any choice gives a true bound.
class LeadingFeatures {
 public:
  static constexpr int kMultiple = 8;  // of their count

  explicit LeadingFeatures(int64_t width) : width_(width), order_(width), sizes_(width) {}

  int64_t width() const { return width_; }
  int64_t count() const { return count_; }
  int32_t operator[](int64_t rank) const { return order_[rank]; }  // the leading ones come first

  template <class Stored>
  void choose(const Rows<Stored>& rows, const Rows<Stored>& columns, int64_t length) {
    for (int64_t d = 0; d < width_; d += kLanes<float>) {
      store(&sizes_[d], size_of(rows, length, d) * size_of(columns, length, d));
    }
    const float total = sum_below(Limits<float>::kInfinity);
    float limit = total;
    for (int n = 0; n < 64 && sum_below(limit) > kLeftOut * total; ++n) limit *= 0.8f;
    count_ = 0;
    for (int64_t d = 0, last = width_; d < width_; ++d) {
      order_[sizes_[d] < limit ? --last : count_++] = int32_t(d);
    }
    count_ = lesser(ceil_div<int64_t>(count_, kMultiple) * kMultiple, width_);
  }

 private:
  static constexpr float kLeftOut = 0.015f;  // of the sum of the features' sizes
  static constexpr int kSamples = 24;        // frames, from all along the track

  template <class Stored>
  static Floats size_of(const Rows<Stored>& side, int64_t length, int64_t d) {
    Floats squares = {};
    for (int n = 0; n < kSamples; ++n) {
      const Floats x = side.peek((2 * n + 1) * length / (2 * kSamples), d);
      squares += x * x;
    }
    return square_root(squares);
  }

  float sum_below(float limit) const {
    Floats sum = {};
    for (int64_t d = 0; d < width_; d += kLanes<float>) {
      sum += load(&sizes_[d]) < limit ? load(&sizes_[d]) : Floats{};
    }
    return sum_lanes<float>(sum);
  }

  const int64_t width_;
  Buffer<int32_t> order_;
  Buffer<float> sizes_;
  int64_t count_ = 0;
};

// What each frame of a block has beside its words.
struct alignas(64) QuantisedBlock {
  float scale[kTile];     // NaN for a vector that is huge or not finite, which is never dismissed
  float error[kTile];     // its part in the product's, in units of the integers
  float rest[kTile];      // the norm of the other features
  uint32_t start[kTile];  // of a row's sums, which takes off what the columns' gain adds
  int64_t first;
};

// Quantises a vector of frames, from `values` as [feature][step] to `words` as [word][kTile].
class Quantiser {
 public:
  Quantiser(const LeadingFeatures& features, const float* values, int64_t step)
      : features_(features), values_(values), step_(step) {}

  void write(QuantisedBlock& block, uint32_t* words, int c, int gain) const {
    const Floats scale = find_scale(), inverse = 1 / scale;
    const float rounder = float(3 << 22) + gain;  // adding it leaves the integer in the low bits
    constexpr int kBits = 32 / kPerWord;
    Floats roundings[kPerWord] = {}, totals[kPerWord] = {};
    for (int64_t rank = 0; rank < features_.count(); rank += kPerWord) {
      Words word = {};
      SEMICRF_UNROLL
      for (int n = 0; n < kPerWord; ++n) {
        const Floats x = at(rank + n) * inverse, shifted = x + rounder, whole = shifted - rounder;
        roundings[n] += (x - whole) * (x - whole);
        totals[n] += whole;
        word |= (Words(shifted) & ((1u << kBits) - 1)) << kBits * n;
      }
      store(words + rank / kPerWord * kTile + c, word);
    }
    for (int n = 1; n < kPerWord; ++n) {
      roundings[0] += roundings[n];
      totals[0] += totals[n];
    }
    store(block.scale + c, scale);
    store(block.error + c, kNorm * square_root(roundings[0]) + kSlack / 2);
    store(block.rest + c, in_range(1.001f * norm(features_.count(), features_.width())) + kTiny);
    store(block.start + c, (Words(totals[0] + float(3 << 22)) * uint32_t(-kColumnGain)) & 0xffff);
  }

 private:
  static constexpr float kNorm = 181;
  // For the rounding of the float32 product and of the bound, in units of the integer product.
  static constexpr float kSlack = 16;
  static constexpr float kTiny = 0x1p-40f, kHuge = 0x1p40f;  // so nothing overflows or underflows

  static Floats in_range(Floats norm) { return norm < kHuge ? norm : splat(NAN); }

  SEMICRF_INLINE Floats at(int64_t rank) const { return load(values_ + features_[rank] * step_); }

  Floats norm(int64_t begin, int64_t end) const {
    Floats squares[4] = {};
    for (int64_t rank = begin; rank < end; rank += 4) {
      SEMICRF_UNROLL
      for (int n = 0; n < 4; ++n) squares[n] += at(rank + n) * at(rank + n);
    }
    return square_root(squares[0] + squares[1] + squares[2] + squares[3]);
  }

  // It leaves room in the norm for the rounding.
  Floats find_scale() const {
    Floats tops[4] = {};
    for (int64_t rank = 0; rank < features_.count(); rank += 4) {
      SEMICRF_UNROLL
      for (int n = 0; n < 4; ++n) tops[n] = greater(tops[n], Floats(Words(at(rank + n)) << 1 >> 1));
    }
    const Floats top = greater(greater(tops[0], tops[1]), greater(tops[2], tops[3]));
    const float room = kNorm - 0.1f - 0.5f * sqrtf(float(features_.count()));
    const Floats scale = in_range(norm(0, features_.count())) / room;
    return scale == scale ? greater(greater(scale, top / kLargestInteger), splat(kTiny)) : scale;
  }

  const LeadingFeatures& features_;
  const float* values_;
  const int64_t step_;
};

}  // namespace semicrf::SEMICRF_ISA
