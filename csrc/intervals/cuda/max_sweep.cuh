// Viterbi. From the last frame to the first:
//
//   value[i] = max(value[i+1] + skip[i], value[j] + s(i, j) for i < j <= i + band) + relu(diag[i])
//
// and its mirror image when `forward` is set. On a tie the skip wins, then the lowest frame. A NaN
// never wins, so every link is valid.
#pragma once

#include "sweep.cuh"

namespace semicrf::gpu {

template <class Value>
struct Choice {
  Value best = -Limits<Value>::kInfinity, second = -Limits<Value>::kInfinity;
  int link = -1;

  SEMICRF_DEVICE void offer(Value term, int frame) {
    const bool wins = term > best || (term == best && frame < link);
    second = greater(wins ? best : term, second);
    best = wins ? term : best;
    link = wins ? frame : link;
  }

  template <class Other>
  SEMICRF_DEVICE void merge(Choice<Other> other, double shift) {
    offer(Value(other.best + shift), other.link);
    second = greater(Value(other.second + shift), second);
  }
};

template <class Real>
class MaxPass {
 public:
  using Arguments = SemicrfMaxSweep;
  static constexpr int kSide = kTile<Real>, kHalves = kSide / kWarp;

  // Without initialisers, which shared memory cannot have.
  struct Column {
    double best, second;
    int link;
  };

  struct Shared {
    Column columns[kThreads];
    Real from[kSide];
    double base;
  };

  Column column{-Limits<double>::kInfinity, -Limits<double>::kInfinity, -1};

  static SEMICRF_DEVICE bool transposed(const Arguments& sweep) { return !sweep.forward; }

  SEMICRF_DEVICE MaxPass(const Place<Real>& place, const Arguments& sweep, Shared& shared, int64_t*)
      : place_(place), sweep_(sweep), shared_(shared) {}

  SEMICRF_DEVICE bool needs(int) const { return true; }
  SEMICRF_DEVICE void passed(int) const {}

  SEMICRF_DEVICE void stage(int row0) {
    if (row0 == place_.col0) return;
    const double base = base_of(row0);
    shared_.from[threadIdx.x] = place_.relative(sweep_.value, row0 + threadIdx.x, base);
    if (threadIdx.x == 0) shared_.base = base;
  }

  template <class Scores>
  SEMICRF_DEVICE void open(const Scores&) const {}

  template <class Scores>
  SEMICRF_DEVICE void fold(const Scores& tile, int row0) {
    Choice<Real> own;
#pragma unroll
    for (int n = 0; n < place_.kPartRows; ++n) {
      const int r = place_.first_row() + n;
      own.offer(tile.at[r][place_.column()] + shared_.from[r], row0 + r);
    }
    Choice<double> total{column.best, column.second, column.link};
    total.merge(own, shared_.base);
    column = {total.best, total.second, total.link};
  }

  // One warp walks the diagonal tile. A lane's columns are numbered in the order of the sweep.
  template <class Scores>
  SEMICRF_DEVICE void solve(const Scores& tile) {
    const bool forward = sweep_.forward;
    const int col0 = place_.col0, count = place_.count(),
              neighbour = forward ? col0 - 1 : col0 + kSide;
    const auto column_at = [&](int n) { return forward || n >= count ? n : count - 1 - n; };
    const double base = base_of(col0);
    Real previous = neighbour < 0 ? 0 : place_.relative(sweep_.value, neighbour, base);
    Choice<Real> own[kHalves];
#pragma unroll
    for (int h = 0; h < kHalves; ++h) own[h] = gather(column_at(h * kWarp + lane()), base);
#pragma unroll
    for (int h = 0; h < kHalves; ++h) {
      const int frame = col0 + column_at(h * kWarp + lane());
      const Real diag = place_.read(place_.problem.diag, frame), gain = diag < 0 ? 0 : diag;
      const Real skip = place_.skip(frame - forward);
      Real skipped = 0;
#pragma unroll 1
      for (int n = 0; n < lesser(kWarp, count - h * kWarp); ++n) {
        const int c = column_at(h * kWarp + n);
        if (lane() == n) skipped = previous + skip;
        previous = from_lane(greater(own[h].best, skipped) + gain, n);
#pragma unroll
        for (int g = h; g < kHalves; ++g) {
          own[g].offer(tile.at[c][column_at(g * kWarp + lane())] + previous, col0 + c);
        }
      }
      if (frame < place_.length) write(frame, own[h], skipped, gain, base);
    }
  }

 private:
  // Dense scores keep base 0: their sums then round, and tie, exactly as Transkun's do.
  SEMICRF_DEVICE double base_of(int first) const {
    if (place_.problem.scores.data) return 0;
    return sweep_.forward ? place_.base_before(sweep_.value, first)
                          : place_.base_after(sweep_.value, first);
  }

  SEMICRF_DEVICE Choice<Real> gather(int c, double base) const {
    Choice<Real> total;
    for (int part = 0; part < place_.kParts; ++part) {
      const Column& other = shared_.columns[part * kSide + c];
      total.merge(Choice<double>{other.best, other.second, other.link}, -base);
    }
    return total;
  }

  SEMICRF_DEVICE void write(int frame, Choice<Real> own, Real skipped, Real gain,
                            double base) const {
    const int64_t at = place_.row + frame;
    const bool wins = own.best > skipped;
    sweep_.value[at] = base + (greater(own.best, skipped) + gain);
    sweep_.links[at] = wins ? own.link : -1;
    const Real margin = wins ? own.best - greater(own.second, skipped) : skipped - own.best;
    if (sweep_.margin) static_cast<Real*>(sweep_.margin)[at] = margin;
  }

  const Place<Real>& place_;
  const Arguments& sweep_;
  Shared& shared_;
};

__global__ void __launch_bounds__(kWarp) trace(const SemicrfTrace arguments) {
  const int64_t track = int64_t(blockIdx.x) * kWarp + threadIdx.x;
  if (track < arguments.tracks) trace_track(arguments, track);
}

}  // namespace semicrf::gpu
