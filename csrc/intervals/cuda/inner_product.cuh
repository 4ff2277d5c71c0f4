// The fused score source. Features come to shared memory by asynchronous 128-bit copies, into one
// of two buffers while the other is multiplied out.
#pragma once

#include "place.cuh"

namespace semicrf::gpu {

template <class Stored, class RealType>
struct InnerProduct {
  using Real = RealType;
  using Scores = Tile<Real, 8>;  // a warp writes 4 rows of 8 columns, to 32 different banks
  class Gradient;
  static constexpr int kSide = kTile<Real>, kWidth = Vector<Real>::kWidth;
  static constexpr int kSides = 2;  // dk and dq
  // So many tracks are swept at a time. At the standard shape their q then fills 45 MB of cache.
  static constexpr int kWave = 256 / sizeof(Stored);
  static constexpr int kChunk = 4 * kWidth, kSlab = 256;  // features staged, and kept in registers
  static constexpr int kRows = kSide / 8, kColumns = kSide / 16;  // of sums, in each thread

  // The rows' features, then the columns'. Five vectors apart, eight rows cover all banks.
  using Chunk = Real[2 * kSide][kChunk + kWidth];

  union Shared {
    Scores tile;
    alignas(16) Chunk chunks[2];
    alignas(16) Real halves[2][kSide / 2][kSide];  // of the other side's factor, for a gradient
  };

  static SEMICRF_INLINE int64_t slabs(const SemicrfProblem& problem) {
    return greater<int64_t>(ceil_div<int64_t>(problem.features, kSlab), 1);
  }

  // What a product is multiplied by.
  static SEMICRF_DEVICE Real weight(const SemicrfProblem& problem, int span) {
    const Real length = problem.scaling == SEMICRF_UNSCALED ? Real(1) : Real(span);
    return Real(problem.scale) * (problem.scaling == SEMICRF_SQRT ? root(length) : length);
  }

  // Makes a tile of scores, with -inf for what is no interval. The whole block calls this, with a
  // barrier before and after. `tile` may be that of `shared`.
  static SEMICRF_DEVICE void fill(const Place<Real>& place, int row0, Shared& shared,
                                  Scores& tile) {
    Real sums[kRows][kColumns] = {};
    const int features = int(place.problem.features);
    const Fetcher fetcher(place, row0);
    if (features) fetcher.start(shared.chunks[0], 0);
#pragma unroll 1
    for (int d = 0, buffer = 0; d < features; d += kChunk, buffer ^= 1) {
      __pipeline_wait_prior(0);  // this thread's features have come
      __syncthreads();           // so have all, and the other buffer is free
      if (d + kChunk < features) fetcher.start(shared.chunks[buffer ^ 1], d + kChunk);
      multiply(shared.chunks[buffer], sums);
    }
    __syncthreads();  // the features make way for the scores
    write_scores(place, row0, sums, tile);
  }

 private:
  static SEMICRF_DEVICE int row_of(int a) { return lane() / 8 + threadIdx.x / 64 * 4 + 8 * a; }
  static SEMICRF_DEVICE int column_of(int b) {
    return lane() % 8 + threadIdx.x / 32 % 2 * 8 + 16 * b;
  }

  // A frame's q or k. Padding reads the track's last frame instead.
  static SEMICRF_DEVICE const Stored* factor(const Place<Real>& place, bool of_k, int frame) {
    const SemicrfArray& array = of_k ? place.problem.k : place.problem.q;
    const int64_t at =
        place.track * array.stride[0] + lesser(frame, place.length - 1) * array.stride[1];
    return static_cast<const Stored*>(array.data) + at;
  }

  // One thread's share of each chunk.
  struct Fetcher {
    static constexpr int kStep = Vector<Stored>::kWidth, kPieces = kChunk / kStep;
    static constexpr int kApart = kThreads / kPieces, kCount = 2 * kSide / kApart;
    const Stored* from[kCount];

    static SEMICRF_DEVICE int row(int n) {
      return threadIdx.x % 8 + threadIdx.x / (8 * kPieces) * 8 + n * kApart;
    }
    static SEMICRF_DEVICE int feature() { return threadIdx.x / 8 % kPieces * kStep; }

    SEMICRF_DEVICE Fetcher(const Place<Real>& place, int row0) {
#pragma unroll
      for (int n = 0; n < kCount; ++n) {
        const bool is_column = n >= kCount / 2;
        const int frame = row(n) + (is_column ? place.col0 - kSide : row0);
        from[n] = factor(place, is_column != place.transposed, frame);
      }
    }

    SEMICRF_DEVICE void start(Chunk& chunk, int d) const {
#pragma unroll
      for (int n = 0; n < kCount; ++n) fetch(&chunk[row(n)][feature()], from[n] + d + feature());
      __pipeline_commit();
    }
  };

  // Every sum runs in the order of the features, so a transposed tile has the same bits.
  static SEMICRF_DEVICE void multiply(const Chunk& chunk, Real (&sums)[kRows][kColumns]) {
#pragma unroll
    for (int d = 0; d < kChunk; d += kWidth) {
      Vector<Real> across[kColumns];
#pragma unroll
      for (int b = 0; b < kColumns; ++b)
        across[b] = across[b].load(&chunk[kSide + column_of(b)][d]);
#pragma unroll
      for (int a = 0; a < kRows; ++a) {
        const Vector<Real> down = Vector<Real>::load(&chunk[row_of(a)][d]);
#pragma unroll
        for (int n = 0; n < kWidth; ++n) {
#pragma unroll
          for (int b = 0; b < kColumns; ++b) sums[a][b] += down.at[n] * across[b].at[n];
        }
      }
    }
  }

  // Each thread then goes over its own entries again, in a loop, which keeps the code small.
  static SEMICRF_DEVICE void write_scores(const Place<Real>& place, int row0,
                                          const Real (&sums)[kRows][kColumns], Scores& tile) {
#pragma unroll
    for (int n = 0; n < kRows * kColumns; ++n) {
      tile.at[row_of(n / kColumns)][column_of(n % kColumns)] = sums[n / kColumns][n % kColumns];
    }
#pragma unroll 1
    for (int a = 0; a < kRows; ++a) {
#pragma unroll
      for (int b = 0; b < kColumns; ++b) {
        const int row = row0 + row_of(a), column = place.col0 + column_of(b);
        const int onset = place.transposed ? column : row, offset = place.transposed ? row : column;
        const int span = place.span(onset, offset);
        Real& score = tile.at[row_of(a)][column_of(b)];
        score = span ? score * weight(place.problem, span) : -Limits<Real>::kInfinity;
        if (span && has_terms(place.problem)) score = place.with_terms(score, onset, offset);
      }
    }
  }
};

// dk of the block's frames or, if transposed, their dq: a slab of features, kept in registers
// through all tiles and written once, in the stored dtype.
template <class Stored, class Real>
class InnerProduct<Stored, Real>::Gradient {
 public:
  SEMICRF_DEVICE Gradient(const SemicrfReverseSweep& sweep, int slab)
      : sweep_(sweep), first_(slab * kSlab) {}

  // `tile` holds the products' gradients. The whole block calls this, and needs no barrier before.
  SEMICRF_DEVICE void add(const Place<Real>& place, int row0, Shared& shared, const Scores& tile) {
    const int features = int(place.problem.features) - first_;
    if (features > 0) start(place, shared.halves[0], row0, 0);
#pragma unroll
    for (int part = 0; part < kParts; ++part) {
#pragma unroll 1
      for (int half = 0; half < 2 && part * kSide < features; ++half) {
        __pipeline_wait_prior(0);  // this thread's rows have come
        __syncthreads();           // so have all, and the gradients are in the tile
        const int next = (part + half) * kSide;
        if (next < features)
          start(place, shared.halves[1 - half], row0 + (1 - half) * kSide / 2, next);
        multiply(&tile.at[half * kSide / 2], shared.halves[half], sums_[part]);
      }
    }
  }

  SEMICRF_DEVICE void write(const Place<Real>& place) const {
    const SemicrfProblem& problem = place.problem;
    Stored* gradient = static_cast<Stored*>(place.transposed ? sweep_.dq.data : sweep_.dk.data);
#pragma unroll
    for (int n = 0; n < kParts * kRows; ++n) {
      const int frame = place.col0 + own_frame() + n % kRows;
      const int d = first_ + n / kRows * kSide + own_feature();
      if (frame >= problem.frames || d >= problem.features) continue;
      Vector<Stored, kWidth> values;
#pragma unroll
      for (int m = 0; m < kWidth; ++m) {
        values.at[m] = Stored(frame < place.length ? sums_[n / kRows][n % kRows][m] : Real(0));
      }
      values.store(gradient + (place.row + frame) * problem.features + d);
    }
  }

 private:
  static constexpr int kParts = kSlab / kSide;
  using Half = Real[kSide / 2][kSide];

  static SEMICRF_DEVICE int own_frame() { return threadIdx.x / 16 * kRows; }
  static SEMICRF_DEVICE int own_feature() { return threadIdx.x % 16 * kWidth; }

  // Features past the last read the last again, and their sums are not written.
  SEMICRF_DEVICE void start(const Place<Real>& place, Half& half, int row0, int d0) const {
    constexpr int kStep = Vector<Stored>::kWidth, kPieces = kSide / kStep;
    const int d = threadIdx.x % kPieces * kStep;
    const int stored = lesser(first_ + d0 + d, int(place.problem.features) - kStep);
#pragma unroll
    for (int n = 0; n < kSide / 2; n += kThreads / kPieces) {
      const int r = threadIdx.x / kPieces + n;
      fetch(&half[r][d], factor(place, place.transposed, row0 + r) + stored);
    }
    __pipeline_commit();
  }

  template <class Row>
  static SEMICRF_DEVICE void multiply(const Row* gradients, const Half& half,
                                      Real (&sums)[kRows][kWidth]) {
#pragma unroll
    for (int r = 0; r < kSide / 2; ++r) {
      const Vector<Real> across = Vector<Real>::load(&half[r][own_feature()]);
#pragma unroll
      for (int a = 0; a < kRows; a += kWidth) {
        const Vector<Real> down = Vector<Real>::load(&gradients[r][own_frame() + a]);
#pragma unroll
        for (int n = 0; n < kWidth * kWidth; ++n) {
          sums[a + n / kWidth][n % kWidth] += down.at[n / kWidth] * across.at[n % kWidth];
        }
      }
    }
  }

  const SemicrfReverseSweep& sweep_;
  const int first_;
  Real sums_[kParts][kRows][kWidth] = {};
};

}  // namespace semicrf::gpu
