// One track's [frames, features] matrix, as rows of whole Real vectors.
#pragma once

#include "../../simd/matmul.h"
#include "tile.h"

namespace semicrf::SEMICRF_ISA {

// The tensor's own memory serves where its dtype and strides allow; otherwise the rows are staged
// in a padded copy.
template <class Stored>
class Rows {
 public:
  using Real = RealOf<Stored>;

  // Holds up to `capacity` rows at a time. Those of a zeroed tensor need no clearing.
  Rows(const SemicrfArray& array, int64_t features, int64_t capacity, bool is_zeroed = false)
      : array_(array),
        features_(features),
        width_(ceil_div<int64_t>(features, kLanes<Real>) * kLanes<Real>),
        staged_(sizeof(Stored) != sizeof(Real) || array.stride[2] != 1 || width_ != features),
        is_clear_(is_zeroed && !staged_),
        copy_(staged_ ? capacity * width_ : 0) {}

  int64_t width() const { return width_; }
  int64_t step() const { return staged_ ? width_ : array_.stride[1]; }
  Real* operator[](int64_t frame) const { return rows_ + (frame - first_) * step(); }

  // Makes the rows from `first` on addressable, without reading them.
  void aim(int64_t track, int64_t first) {
    track_ = static_cast<Stored*>(array_.data) + track * array_.stride[0];
    first_ = first;
    rows_ = staged_ ? copy_.data() : reinterpret_cast<Real*>(stored(first));
  }

  void read(int64_t begin, int64_t end) {
    for_staged(begin, end, [&](Real* real, Stored* value, int64_t count) {
      store(real, gather(value, array_.stride[2], count));
    });
  }

  void write(int64_t begin, int64_t end) {
    for_staged(begin, end, [&](Real* real, Stored* value, int64_t count) {
      scatter(value, array_.stride[2], count, load(real));
    });
  }

  // A vector of any frame's features, straight from the tensor.
  Vec<Real> peek(int64_t frame, int64_t d) const {
    return gather(stored(frame) + d * array_.stride[2], array_.stride[2], features_ - d);
  }

  // Writes a vector's worth of frames as [feature][step]. The last before `end` fills it up.
  void turn(int64_t first, int64_t end, Real* to, int64_t step) const {
    const Real* from[kLanes<Real>];
    for (int n = 0; n < kLanes<Real>; ++n) from[n] = (*this)[lesser(first + n, end - 1)];
    for (int64_t d = 0; d < width_; d += kLanes<Real>) {
      Vec<Real> square[kLanes<Real>];
      SEMICRF_UNROLL
      for (int n = 0; n < kLanes<Real>; ++n) square[n] = load(from[n] + d);
      transpose(square);
      SEMICRF_UNROLL
      for (int n = 0; n < kLanes<Real>; ++n) store(to + (d + n) * step, square[n]);
    }
  }

  // The next two need contiguous rows, as gradients have.
  void clear(int64_t begin, int64_t end) {
    if (begin < end && !is_clear_) memset((*this)[begin], 0, (end - begin) * width_ * sizeof(Real));
  }

  void clear_stored(int64_t begin, int64_t end) {
    if (begin < end) memset(stored(begin), 0, (end - begin) * features_ * sizeof(Stored));
  }

  // Queues the tensor's rows of one block, unless gaps would make up most of that memory.
  void prefetch(Prefetcher& prefetcher, int64_t first, int64_t length) const {
    if (first < 0 || first >= length || array_.stride[1] > 2 * features_ + 16) return;
    const int64_t elements = columns_before(length, first) * array_.stride[1];
    prefetcher.add(stored(first), elements * sizeof(Stored));
  }

 private:
  Stored* stored(int64_t frame) const { return track_ + frame * array_.stride[1]; }

  template <class Move>
  SEMICRF_INLINE void for_staged(int64_t begin, int64_t end, Move move) {
    if (!staged_) return;
    for (int64_t frame = begin; frame < end; ++frame) {
      Real* row = (*this)[frame];
      Stored* values = stored(frame);
      for (int64_t d = 0; d < width_; d += kLanes<Real>) {
        move(row + d, values + d * array_.stride[2], features_ - d);
      }
    }
  }

  const SemicrfArray array_;
  const int64_t features_, width_;
  const bool staged_, is_clear_;
  Buffer<Real> copy_;
  Stored* track_ = nullptr;
  Real* rows_ = nullptr;
  int64_t first_ = 0;
};

}  // namespace semicrf::SEMICRF_ISA
