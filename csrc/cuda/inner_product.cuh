// The fused score source. Four warps share a track, and each multiplies out its own tile.
#pragma once

#include "warp.cuh"

namespace semicrf::gpu {

template <class Stored, class RealType>
struct InnerProduct {
  using Real = RealType;
  static constexpr int kWarps = 4, kTeam = 4;
  static constexpr int kRows = 8, kColumns = 4;  // of sums, in each lane's registers

  struct Shared {
    Tile<Real> tiles[kWarps];  // while a tile is being made: 32 features of its rows
    Tile<Real> columns;        // the same features of the block's columns
  };

  // Leaves each warp's tile in shared memory, with -inf for what is no interval. The whole block
  // calls this, and afterwards each warp may read its own tile.
  static SEMICRF_DEVICE void fill(const SemicrfProblem& problem, const Seat<InnerProduct>& seat,
                                  Step step, Shared& shared) {
    Tile<Real>& tile = shared.tiles[warp()];
    const int row0 = step.row0(seat.member);
    const bool active = step.has(seat.member);
    Real sums[kRows][kColumns] = {};
    for (int d0 = 0; d0 < problem.features; d0 += kTile) {
      __syncthreads();  // the last features, or the last step's tiles, have been used
      const int d = d0 + lane();
      for (int c = warp(); c < kTile; c += kWarps) {
        shared.columns.at[c][lane()] = feature(problem, !step.transposed, seat, step.col0 + c, d);
      }
      if (active) {
#pragma unroll 8
        for (int r = 0; r < kTile; ++r) {
          tile.at[r][lane()] = feature(problem, step.transposed, seat, row0 + r, d);
        }
      }
      __syncthreads();  // the features are staged
      if (active) multiply(tile, shared.columns, sums);
    }
    __syncwarp();  // the rows' features make way for the scores
#pragma unroll
    for (int a = 0; a < kRows; ++a) {
#pragma unroll
      for (int b = 0; b < kColumns; ++b) {
        const int r = row_of(a), c = column_of(b);
        const int span = step.duration(row0 + r, step.col0 + c, seat.length, seat.band);
        tile.at[r][c] = span ? sums[a][b] * weight(problem, span) : -Limits<Real>::kInfinity;
      }
    }
    __syncwarp();  // the scores are written
  }

  // What a score's gradient is multiplied by on its way to q and k.
  static SEMICRF_DEVICE Real weight(const SemicrfProblem& problem, int span) {
    const Real length = problem.scaling == SEMICRF_LINEAR ? Real(span)
                        : problem.scaling == SEMICRF_SQRT ? root(Real(span))
                                                          : Real(1);
    return Real(problem.scale) * length;
  }

  // Adds the tiles' rows named in `needed` to dq and dk. A thread owns a feature, so the sums
  // need no atomics and always run in one order.
  static SEMICRF_DEVICE void add_gradient(const SemicrfProblem& problem,
                                          const SemicrfReverseSweep& sweep,
                                          const Seat<InnerProduct>& seat, Step step,
                                          const Shared& shared, const unsigned* needed) {
    if (!(needed[0] | needed[1] | needed[2] | needed[3])) return;
    for (int d = threadIdx.x; d < problem.features; d += kWarps * kTile) {
      Real* dq = static_cast<Real*>(sweep.dq.data) + seat.row * problem.features + d;
      Real* dk = static_cast<Real*>(sweep.dk.data) + (seat.row + step.col0) * problem.features + d;
      Real k[kTile], sums[kTile] = {};
#pragma unroll
      for (int c = 0; c < kTile; ++c) k[c] = feature(problem, true, seat, step.col0 + c, d);
      for (int member = 0; member < kTeam; ++member) {
        for (unsigned rows = needed[member]; rows; rows &= rows - 1) {
          const int r = __ffs(rows) - 1, frame = step.row0(member) + r;
          const Real q = feature(problem, false, seat, frame, d);
          dq[frame * problem.features] += exchange(shared.tiles[member], r, q, k, sums);
        }
      }
#pragma unroll
      for (int c = 0; c < kTile; ++c) {
        if (step.col0 + c < seat.length) dk[c * problem.features] += sums[c];
      }
    }
  }

 private:
  static SEMICRF_DEVICE int row_of(int a) { return lane() / 8 + 4 * a; }
  static SEMICRF_DEVICE int column_of(int b) { return lane() % 8 + 8 * b; }

  // k[frame][d] or q[frame][d]; 0 for padding.
  static SEMICRF_DEVICE Real feature(const SemicrfProblem& problem, bool of_k,
                                     const Seat<InnerProduct>& seat, int frame, int d) {
    if (frame >= seat.length || d >= problem.features) return 0;
    const SemicrfArray& array = of_k ? problem.k : problem.q;
    const int64_t at = seat.track * array.stride[0] + frame * array.stride[1] + d * array.stride[2];
    return Real(static_cast<const Stored*>(array.data)[at]);
  }

  static SEMICRF_DEVICE void multiply(const Tile<Real>& rows, const Tile<Real>& columns,
                                      Real (&sums)[kRows][kColumns]) {
#pragma unroll 2
    for (int d = 0; d < kTile; d += 4) {
      Quad<Real> across[kColumns];
#pragma unroll
      for (int b = 0; b < kColumns; ++b) across[b] = columns.quad(column_of(b), d);
#pragma unroll
      for (int a = 0; a < kRows; ++a) {
        const Quad<Real> down = rows.quad(row_of(a), d);
#pragma unroll
        for (int b = 0; b < kColumns; ++b) {
#pragma unroll
          for (int n = 0; n < 4; ++n) sums[a][b] += down.at[n] * across[b].at[n];
        }
      }
    }
  }

  // Adds one row's share to the columns' sums, and returns the columns' share for that row.
  static SEMICRF_DEVICE Real exchange(const Tile<Real>& tile, int r, Real q, const Real (&k)[kTile],
                                      Real (&sums)[kTile]) {
    Real total = 0;
#pragma unroll
    for (int c = 0; c < kTile; c += 4) {
      const Quad<Real> gradient = tile.quad(r, c);
#pragma unroll
      for (int n = 0; n < 4; ++n) {
        total += gradient.at[n] * k[c + n];
        sums[c + n] += gradient.at[n] * q;
      }
    }
    return total;
  }
};

}  // namespace semicrf::gpu
