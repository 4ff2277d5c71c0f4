// The forward recursion:
//
//   a[j] = logsumexp(alpha[j-1] + skip[j-1], alpha[i] + s(i, j) for j - band <= i < j),  a[0] = 0
//   alpha[j] = a[j] + softplus(diag[j])
//
// A term is s(i, j) + Real(alpha[i] - the base of i's block), here and in the reverse sweep. A
// given path is scored from the same tiles. `reach` is the same for a whole block, and covers the
// path.
#pragma once

#include "sweep.cuh"

namespace semicrf::gpu {

template <class Real>
class LogPass {
 public:
  using Arguments = SemicrfLogSweep;
  static constexpr int kSide = kTile<Real>, kHalves = kSide / kWarp;

  // peak + log(sum) over the tiles off the diagonal, and what the path does in this column.
  struct Column {
    double peak;
    Real sum;
    int earliest;  // the first onset that is not negligible
    int32_t target;
    Real picked;  // the score of the path's interval

    SEMICRF_DEVICE void merge(double other_peak, Real other_sum, int other_earliest) {
      if (other_sum == 0) return;
      const Real lead = Real(other_peak - peak), ratio = exponential(-magnitude(lead));
      sum = lead > 0 ? sum * ratio + other_sum : sum + other_sum * ratio;
      peak = lead > 0 ? other_peak : peak;
      if (lead > -Limits<Real>::kLogNegligible) earliest = other_earliest;
      if (!(lead < Limits<Real>::kLogNegligible)) earliest = lesser(earliest, other_earliest);
    }
  };

  struct Shared {
    Column columns[kThreads];
    Real from[kSide];
    double base;
  };

  Column column;

  static SEMICRF_DEVICE bool transposed(const Arguments&) { return false; }

  SEMICRF_DEVICE LogPass(const Place<Real>& place, const Arguments& sweep, Shared& shared, int64_t*)
      : column{-Limits<double>::kInfinity, 0, place.col0, 0, 0},
        place_(place),
        sweep_(sweep),
        shared_(shared) {
    const int frame = place.col0 + threadIdx.x;
    if (sweep.targets && int(threadIdx.x) < place.count()) {
      int64_t next = find_interval(sweep, place.track, frame);
      column.target =
          read_target(sweep, next, place.track, frame, place.length, place.problem.band);
      sweep.targets[place.row + frame] = column.target;
    }
  }

  SEMICRF_DEVICE bool needs(int) const { return true; }
  SEMICRF_DEVICE void passed(int) const {}

  SEMICRF_DEVICE void stage(int row0) {
    if (row0 == place_.col0) return;
    const double base = place_.base_before(sweep_.alpha, row0);
    shared_.from[threadIdx.x] = place_.relative(sweep_.alpha, row0 + threadIdx.x, base);
    if (threadIdx.x == 0) shared_.base = base;
  }

  template <class Scores>
  SEMICRF_DEVICE void open(const Scores& tile) {
    pick(tile, place_.col0);
  }

  template <class Scores>
  SEMICRF_DEVICE void fold(const Scores& tile, int row0) {
    pick(tile, row0);
    const int c = place_.column(), first = place_.first_row();
    Real terms[Place<Real>::kPartRows], top = -Limits<Real>::kLargest, sum = 0;
#pragma unroll
    for (int r = 0; r < place_.kPartRows; ++r) {
      terms[r] = tile.at[first + r][c] + shared_.from[first + r];
      top = greater(terms[r], top);
    }
#pragma unroll
    for (const Real term : terms) sum += exponential(term - top);
    column.merge(shared_.base + top, sum, row0);
  }

  // One warp walks the diagonal tile, with a column or two in each lane.
  template <class Scores>
  SEMICRF_DEVICE void solve(const Scores& tile) {
    const int col0 = place_.col0, count = place_.count();
    const double base = place_.base_before(sweep_.alpha, col0);
    const double before = col0 ? sweep_.alpha[place_.row + col0 - 1] - base : 0;
    Pair<Real> skipped = Pair<Real>::of(before + place_.skip(col0 - 1));
    Lane own[kHalves];
#pragma unroll
    for (int h = 0; h < kHalves; ++h) own[h] = gather(h * kWarp + lane(), base);
#pragma unroll
    for (int h = 0; h < kHalves; ++h) {
#pragma unroll 1
      for (int n = 0; n < lesser(kWarp, count - h * kWarp); ++n) {
        const Pair<Real> alpha = own[h].arrival(skipped) + own[h].gain, next = alpha + own[h].skip;
        if (lane() == n) own[h].alpha = {alpha.high, alpha.low};
        skipped = {from_lane(next.high, n), from_lane(next.low, n)};
        const Real from = from_lane(alpha.high, n);
#pragma unroll
        for (int g = h; g < kHalves; ++g)
          own[g].add(tile.at[h * kWarp + n][g * kWarp + lane()] + from);
      }
    }
    write(own, base);
  }

 private:
  // A column while the diagonal is solved, relative to the block's base.
  struct Lane {
    Pair<Real> peak, alpha;
    Real sum, gain, skip, far_peak;
    int earliest, partner;
    double score;

    SEMICRF_DEVICE void add(Real term) {
      const Real lead = Pair<Real>{term, 0} - peak, ratio = exponential(-magnitude(lead));
      sum = lead > 0 ? sum * ratio + 1 : sum + ratio;
      if (lead > 0) peak = {term, 0};
    }

    // log(exp(skipped) + sum * exp(peak))
    SEMICRF_DEVICE Pair<Real> arrival(Pair<Real> skipped) const {
      const Real lead = skipped - peak, ratio = exponential(-magnitude(lead));
      const bool by_skip = lead > 0 || sum == 0;
      const Pair<Real> larger{by_skip ? skipped.high : peak.high, by_skip ? skipped.low : peak.low};
      return larger + logarithm_1p(by_skip ? sum * ratio : sum - 1 + ratio);
    }
  };

  template <class Scores>
  SEMICRF_DEVICE void pick(const Scores& tile, int row0) {
    const int r = partner_of(column.target) - row0;
    if (r >= 0 && r < kSide) column.picked = tile.at[r][place_.column()];
  }

  SEMICRF_DEVICE Lane gather(int c, double base) const {
    Column total = shared_.columns[c];
    for (int part = 1; part < place_.kParts; ++part) {
      const Column& other = shared_.columns[part * kSide + c];
      total.merge(other.peak, other.sum, other.earliest);
    }
    const int frame = place_.col0 + c;
    const Real diag = place_.read(place_.problem.diag, frame), skip = place_.skip(frame);
    const auto peak = Pair<Real>::of(greater<double>(total.peak - base, -Limits<Real>::kLargest));
    const double score = frame_score(total.target, diag, skip) + total.picked;
    return {peak, {},        total.sum,      softplus(diag),
            skip, peak.high, total.earliest, partner_of(total.target),
            score};
  }

  SEMICRF_DEVICE void write(const Lane (&own)[kHalves], double base) const {
    int reach = place_.col0;
    double score = 0;
#pragma unroll
    for (int h = 0; h < kHalves; ++h) {
      const Real bar = own[h].alpha.high - own[h].gain + Limits<Real>::kLogNegligible;
      if (!(own[h].far_peak < bar)) reach = lesser(reach, own[h].earliest);
      if (own[h].partner >= 0) reach = lesser(reach, own[h].partner);
      score += own[h].score;
    }
    reach = warp_min(reach);
    if (sweep_.score) score = warp_sum(score) + (place_.col0 ? sweep_.score[place_.track] : 0);
    const int last = place_.count() - 1;
    __syncwarp();  // every lane has read the sum so far
#pragma unroll
    for (int h = 0; h < kHalves; ++h) {
      const int c = h * kWarp + lane();
      if (c > last) continue;
      const double alpha = base + (double(own[h].alpha.high) + own[h].alpha.low);
      sweep_.alpha[place_.row + place_.col0 + c] = alpha;
      sweep_.reach[place_.row + place_.col0 + c] = reach;
      if (c == last && sweep_.score) sweep_.score[place_.track] = score;
      if (place_.col0 + c == place_.length - 1) write_loss<Real>(sweep_, place_.track, alpha);
    }
  }

  const Place<Real>& place_;
  const Arguments& sweep_;
  Shared& shared_;
};

}  // namespace semicrf::gpu
