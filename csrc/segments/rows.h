// Rows of one value for each label. The kernels' own are padded to whole vectors.
#pragma once

#include "interface.h"
#include "wide.h"

namespace semicrf::SEMICRF_ISA {

constexpr int kChains = 4;  // independent sums in a loop over labels

template <class Real>
SEMICRF_INLINE int64_t padded_width(int64_t labels) {
  constexpr int64_t kStep = kLanes<Real> > kChains ? kLanes<Real> : kChains;
  return ceil_div(labels, kStep) * kStep;
}

template <class T>
SEMICRF_INLINE const T* row_of(const SemicrfArray& array, int64_t item, int64_t row = 0) {
  return static_cast<const T*>(array.data) + item * array.stride[0] + row * array.stride[1];
}

// Calls step(first, count) for vectors that cover the labels. The last overlaps the one before it,
// which spares a loop over single values.
template <int kCount, class Step>
SEMICRF_INLINE void cover(int64_t labels, Step step) {
  if (labels < kCount) return step(0, labels);
  for (int64_t first = 0; first + kCount < labels; first += kCount) step(first, kCount);
  step(labels - kCount, kCount);
}

// Up to `count` values, and then zeros.
template <class Stored>
SEMICRF_INLINE Vec<RealOf<Stored>> load_first(const Stored* from, int64_t count) {
  if (count >= kLanes<RealOf<Stored>>) return widen(from);
#if SEMICRF_VECTOR_BYTES >= 32
  if constexpr (sizeof(Stored) >= sizeof(float)) {
    const int words = count * sizeof(Stored) / sizeof(float);
    const float* first = reinterpret_cast<const float*>(from);
#if SEMICRF_VECTOR_BYTES == 64
    return Vec<Stored>(_mm512_maskz_loadu_ps((1 << words) - 1, first));
#else
    return Vec<Stored>(_mm256_maskload_ps(first, __m256i(count_from(0) < words)));
#endif
  }
#endif
  return gather(from, 1, count);
}

// Up to `count` values, of which there is at least one.
template <class Real>
SEMICRF_INLINE void store_first(Real* to, int64_t count, Vec<Real> values) {
  if (count >= kLanes<Real>) return store(to, values);
#if SEMICRF_VECTOR_BYTES == 64
  const int words = count * sizeof(Real) / sizeof(float);
  _mm512_mask_storeu_ps(to, (1 << words) - 1, __m512(values));
#else
  SEMICRF_UNROLL
  for (int n = 0; n < kLanes<Real> - 1; ++n) {
    if (n < count) to[n] = values[n];
  }
#endif
}

// As `load_first`, for as many values as a vector of doubles holds.
template <class Real>
SEMICRF_INLINE Doubles load_doubles(const Real* from, int64_t count) {
  return count >= kDoubles ? load_wide(from) : Wide<Real>::of(load_first(from, count)).part[0];
}

// The same, with -inf in the further lanes.
template <class Real>
SEMICRF_INLINE Doubles load_scores(const Real* from, int64_t count) {
  if (count >= kDoubles) return load_wide(from);
  return count_from<int64_t>(0) < count ? load_doubles(from, count) : splat(kImpossible);
}

// Into a padded row. Its padding stays as it is or becomes 0. The stores do not overlap, since a
// load that needs two recent ones has to wait for both.
template <class Stored>
SEMICRF_INLINE void read_row(double* to, const Stored* from, int64_t labels) {
  using Real = RealOf<Stored>;
  int64_t c = 0;
  for (; c + kLanes<Real> <= labels; c += kLanes<Real>) Wide<Real>::of(widen(from + c)).put(to + c);
  if (c < labels) Wide<Real>::of(load_first(from + c, labels - c)).put(to + c);
}

// The row that lies `ahead` values further on, which need not exist.
template <class Stored>
SEMICRF_INLINE void prefetch_row(const Stored* row, int64_t labels, int64_t ahead) {
  constexpr int kStep = os::kCacheLine / sizeof(Stored);
  for (int64_t c = 0; c < labels; c += kStep) prefetch(row, ahead + c);
}

// From a padded row.
template <class Stored>
SEMICRF_INLINE void write_row(Stored* to, const RealOf<Stored>* from, int64_t labels,
                              RealOf<Stored> factor = 1) {
  cover<kLanes<RealOf<Stored>>>(labels,
                                [&](int64_t first, int64_t count) __attribute__((always_inline)) {
                                  scatter(to + first, 1, count, load(from + first) * factor);
                                });
}

// From a padded row.
template <class Real>
SEMICRF_INLINE void write_rounded(Real* to, const double* from, int64_t labels) {
  for (int64_t c = 0; c < labels; c += kLanes<Real>) {
    store_first(to + c, labels - c, Wide<Real>::at(from + c).rounded());
  }
}

inline void add_values(double* to, const double* from, int64_t count) {
  int64_t n = 0;
  for (; n + kDoubles <= count; n += kDoubles) store(to + n, load(to + n) + load(from + n));
  for (; n < count; ++n) to[n] += from[n];
}

template <class T>
void scale_values(T* values, int64_t count, T factor) {
  int64_t n = 0;
  for (; n + kLanes<T> <= count; n += kLanes<T>) store(values + n, load(values + n) * factor);
  for (; n < count; ++n) values[n] *= factor;
}

inline void clear_padding(const SemicrfSegmentProblem& problem, const SemicrfSegmentState& state,
                          int64_t item) {
  const int64_t length = problem.lengths[item];
  const int64_t first = (item * problem.frames + length) * problem.labels;
  const size_t bytes = (problem.frames - length) * problem.labels * sizeof(double);
  memset(state.entry + first, 0, bytes);
  memset(state.closing + first, 0, bytes);
  if (problem.tail.data) memset(state.longer + first, 0, bytes);
}

template <class T>
SEMICRF_INLINE void accumulate(T* to, Vec<T> values) {
  store(to, load(to) + values);
}

template <class T>
SEMICRF_INLINE void fill(T* to, int64_t count, T value) {
  for (int64_t n = 0; n < count; ++n) to[n] = value;
}

// Padded rows, which start as zeros.
template <class T>
class Rows {
 public:
  Rows(int64_t count, int64_t width) : count_(count), width_(width), buffer_(count * width) {
    clear();
  }

  void clear() {
    if (buffer_.data()) memset(buffer_.data(), 0, count_ * width_ * sizeof(T));
  }

  T* operator[](int64_t row) const { return buffer_.data() + row * width_; }
  T* data() const { return buffer_.data(); }

 private:
  int64_t count_, width_;
  Buffer<T> buffer_;
};

// Where a frame's row lies among rows that hold only the nearest few frames.
struct Ring {
  int64_t mask = 0, width;

  Ring(int64_t frames, int64_t width) : width(width) {
    while (rows() < frames) mask = 2 * mask + 1;
  }

  int64_t rows() const { return mask + 1; }
  int64_t place(int64_t frame) const { return (frame & mask) * width; }
};

}  // namespace semicrf::SEMICRF_ISA
