// The reverse recursion, from the last frame to the first. With node[length-1] = 1:
//
//   P(i, j) = node[j] * exp(alpha[i] + s(i, j) - a[j])
//   starting[i] = sum over j of P(i, j)        node[i] = starting[i] + stay[i+1] * node[i+1]
//
// The probability that crosses any step is 1. The sweep adds up what rounding makes of that at the
// start of each block, in fixed point, and `finish_frames` divides it out. So errors do not pile up
// along a track, though the sweep runs in Real.
#pragma once

#include "sweep.cuh"

namespace semicrf::gpu {

constexpr float kCrossingUnits = 0x1p56f;

// a[j] less a base, for an offset j: subtracted from a term, it gives log P(i, j) / node[j].
template <class Real>
struct Level {
  Real high, low, node;

  static SEMICRF_DEVICE double arrival(const Place<Real>& place, const double* alpha, int frame) {
    return alpha[place.row + frame] - softplus(place.read(place.problem.diag, frame));
  }

  SEMICRF_DEVICE void set(const Place<Real>& place, const double* alpha, int frame, double base) {
    split_level(frame < place.length ? arrival(place, alpha, frame) - base : 0.0, high, low);
  }

  SEMICRF_DEVICE Real local(Real term) const { return term - high - low; }
};

// The log of the probability that a path came to this node by the skip.
template <class Real>
SEMICRF_DEVICE Real log_stay(const Place<Real>& place, const double* alpha, int frame) {
  if (frame == 0 || frame >= place.length) return 0;
  const double arrival = Level<Real>::arrival(place, alpha, frame);
  if (arrival == -Limits<double>::kInfinity) return 0;
  const Real lead = Real(alpha[place.row + frame - 1] + place.skip(frame - 1) - arrival);
  return lead > 0 ? 0 : lead;
}

template <class Real>
SEMICRF_DEVICE bool is_possible(const Place<Real>& place, const double* alpha) {
  return alpha[place.row + place.length - 1] != -Limits<double>::kInfinity;
}

template <class Real>
class ReversePass {
 public:
  using Arguments = SemicrfReverseSweep;
  static constexpr int kSide = kTile<Real>, kHalves = kSide / kWarp;

  struct Column {
    Real mass, surprise;
  };

  struct Shared {
    Column columns[kThreads];
    Level<Real> levels[kSide];
    Real stay[kSide];
  };

  Column column{0, 0};

  static SEMICRF_DEVICE bool transposed(const Arguments&) { return true; }

  SEMICRF_DEVICE ReversePass(const Place<Real>& place, const Arguments& sweep, Shared& shared,
                             int64_t* crossing)
      : place_(place),
        sweep_(sweep),
        shared_(shared),
        crossing_(crossing),
        base_(place.base_before(sweep.alpha, place.col0)),
        from_(place.relative(sweep.alpha, place.col0 + place.column(), base_)) {}

  SEMICRF_DEVICE bool needs(int row0) const {
    return sweep_.reach[place_.row + row0] < place_.col0 + kSide;
  }

  SEMICRF_DEVICE void stage(int row0) {
    const int frame = row0 + threadIdx.x;
    Level<Real>& level = shared_.levels[threadIdx.x];
    level.set(place_, sweep_.alpha, frame, base_);
    if (row0 == place_.col0) {
      shared_.stay[threadIdx.x] = exponential(log_stay(place_, sweep_.alpha, frame));
    } else {
      level.node = place_.relative(sweep_.node, frame, 0);
    }
  }

  // Turns the diagonal tile into P(i, j) / node[j].
  template <class Scores>
  SEMICRF_DEVICE void open(Scores& tile) const {
#pragma unroll 8
    for (int n = 0; n < place_.kPartRows; ++n) {
      const int r = place_.first_row() + n;
      Real& entry = tile.at[r][place_.column()];
      entry = exponential(shared_.levels[r].local(entry + from_));
    }
  }

  template <class Scores>
  SEMICRF_DEVICE void fold(const Scores& tile, int) {
    Column own{0, 0};
#pragma unroll 8
    for (int n = 0; n < place_.kPartRows; ++n) {
      const Level<Real>& level = shared_.levels[place_.first_row() + n];
      const Real local = level.local(tile.at[place_.first_row() + n][place_.column()] + from_);
      const Real probability = exponential(local) * level.node;
      own.mass += probability;
      own.surprise -= probability == 0 ? 0 : probability * local;
    }
    column = {column.mass + own.mass, column.surprise + own.surprise};
  }

  // All that was folded so far ends at or after this row.
  SEMICRF_DEVICE void passed(int row0) const { cross(row0, warp_sum(column.mass)); }

  // One warp walks the diagonal tile, with a column or two in each lane.
  template <class Scores>
  SEMICRF_DEVICE void solve(const Scores& tile) const {
    const int count = place_.count(), following = place_.col0 + kSide;
    Real carry = is_possible(place_, sweep_.alpha);
    if (following < place_.length) {
      carry = Real(sweep_.node[place_.row + following]) *
              exponential(log_stay(place_, sweep_.alpha, following));
    }
    Column own[kHalves] = {};
    Real node[kHalves] = {};
#pragma unroll
    for (int n = 0; n < kHalves * place_.kParts; ++n) {
      own[n % kHalves].mass += shared_.columns[n * kWarp + lane()].mass;
      own[n % kHalves].surprise += shared_.columns[n * kWarp + lane()].surprise;
    }
#pragma unroll
    for (int h = kHalves - 1; h >= 0; --h) {
#pragma unroll 1
      for (int n = lesser(kWarp, count - h * kWarp) - 1; n >= 0; --n) {
        const Real settled = from_lane(own[h].mass, n) + carry;
        if (lane() == n) node[h] = settled;
        carry = settled * shared_.stay[h * kWarp + n];
#pragma unroll
        for (int g = 0; g <= h; ++g)
          own[g].mass += tile.at[h * kWarp + n][g * kWarp + lane()] * settled;
      }
    }
    cross(place_.col0, carry);
#pragma unroll
    for (int h = 0; h < kHalves; ++h) write(tile, h * kWarp + lane(), own[h], node[h]);
  }

 private:
  // A NaN is left out; it shows in the nodes.
  SEMICRF_DEVICE void cross(int frame, Real mass) const {
    if (lane() || !(mass > 0 && mass < 64)) return;
    add_atomically(crossing_ + frame / kSide, int64_t(mass * kCrossingUnits));
  }

  template <class Scores>
  SEMICRF_DEVICE void write(const Scores& tile, int c, Column own, Real node) const {
    if (c >= place_.count()) return;
    const int64_t at = place_.row + place_.col0 + c;
    sweep_.node[at] = node;
    sweep_.starting[at] = own.mass;
    if (!sweep_.surprise) return;
    Real ending = 0;
    for (int onset = 0; onset < c; ++onset) {
      const Real local = tile.at[c][onset];
      ending -= local == 0 ? 0 : local * logarithm(local);
    }
    sweep_.surprise[at] = own.surprise + node * ending;
  }

  const Place<Real>& place_;
  const Arguments& sweep_;
  Shared& shared_;
  int64_t* const crossing_;
  const double base_;
  const Real from_;
};

// A thread for each frame: normalises the nodes, and writes the per-frame results.
template <class Real>
__global__ void __launch_bounds__(kTile<Real>)
    finish_frames(const __grid_constant__ SemicrfProblem problem,
                  const __grid_constant__ SemicrfReverseSweep sweep, const Counters counters) {
  const unsigned blocks = ceil_div(int(problem.frames), kTile<Real>), block = blockIdx.x % blocks;
  const Place<Real> place(problem, blockIdx.x / blocks, block * kTile<Real>, false);
  const int frame = place.col0 + threadIdx.x;
  if (frame >= place.length) return;
  const int64_t at = place.row + frame, crossing = counters.of(problem, place.track)[1 + block];
  const Real scale = crossing > 0 ? kCrossingUnits / Real(crossing) : 0;
  const Real node = Real(sweep.node[at]) * scale, lead = log_stay(place, sweep.alpha, frame);
  sweep.node[at] = node;
  if (sweep.surprise) sweep.surprise[at] *= scale;
  const Real grad_output =
      sweep.grad_output ? static_cast<const Real*>(sweep.grad_output)[place.track] : 1;
  const bool may_end = place.read(problem.offset, frame) != -Limits<Real>::kInfinity;
  write_frame(sweep, problem.frames, place.track, frame,
              is_possible(place, sweep.alpha) ? grad_output : 0,
              node / (1 + exponential(-place.read(problem.diag, frame))), node * exponential(lead),
              Real(sweep.starting[at]) * scale, may_end ? -node * exponential_m1(lead) : 0);
}

}  // namespace semicrf::gpu
