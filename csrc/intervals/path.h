// Reading, scoring and tracing one track's path. The CPU and the CUDA kernels share it.
#pragma once

#include "../simd/scalar.h"
#include "interface.h"

namespace semicrf {

SEMICRF_INLINE int32_t length_of(const int32_t* lengths, int64_t frames, int64_t track) {
  return lengths ? lengths[track] : int32_t(frames);
}

SEMICRF_INLINE bool has_terms(const SemicrfProblem& problem) {
  return problem.onset || problem.offset || problem.duration;
}

// What a path does at a frame: these flags, plus 1 + the onset of the interval of several frames
// that ends there. semicrf_kernels/intervals/paths.py has the same.
constexpr int32_t kSingleFrame = 1 << 28, kStarts = 1 << 29, kSkips = 1 << 30;
constexpr int32_t kFaulty = kSkips | kStarts;  // no path does both

// The onset, or -1.
SEMICRF_INLINE int32_t partner_of(int32_t target) { return (target & (kSingleFrame - 1)) - 1; }

// The first of the path's intervals that ends at or after this frame of this track.
SEMICRF_INLINE int64_t find_interval(const SemicrfLogSweep& sweep, int64_t track, int64_t frame) {
  const int64_t *tracks = sweep.path, *offsets = sweep.path + 2 * sweep.intervals;
  int64_t low = 0, high = sweep.intervals;
  while (low < high) {
    const int64_t middle = (low + high) / 2;
    const bool before =
        tracks[middle] < track || (tracks[middle] == track && offsets[middle] < frame);
    low = before ? middle + 1 : low;
    high = before ? high : middle;
  }
  return low;
}

// The target at a frame, from interval `n` as found above, which moves past those that end here.
// Whatever the path holds, the partner is an earlier frame within the band.
SEMICRF_INLINE int32_t read_target(const SemicrfLogSweep& sweep, int64_t& n, int64_t track,
                                   int64_t frame, int64_t length, int64_t band) {
  const int64_t *tracks = sweep.path, *onsets = tracks + sweep.intervals;
  const int64_t* offsets = onsets + sweep.intervals;
  int32_t ending = 0, single = 0;
  for (; n < sweep.intervals && tracks[n] == track && offsets[n] == frame; ++n) {
    if (onsets[n] > frame || onsets[n] < greater<int64_t>(frame - band, 0)) return kFaulty;
    if (onsets[n] == frame) single = kSingleFrame;
    if (onsets[n] < frame) ending = int32_t(onsets[n] + 1);
  }
  const bool more = n < sweep.intervals && tracks[n] == track;
  if (frame == length - 1) return more ? kFaulty : ending | single;
  const int32_t step = !more || onsets[n] > frame ? kSkips : onsets[n] == frame ? kStarts : 0;
  return ending | single | step;
}

// What the path scores at a frame, but for an interval of several frames.
template <class Real>
SEMICRF_INLINE double frame_score(int32_t target, Real diag, Real skip) {
  if (target == kFaulty) return NAN;
  return double(target & kSingleFrame ? diag : 0) + (target & kSkips ? skip : 0);
}

// log Z or, with a path, minus its log-probability, which rounding must not take below 0.
template <class Real>
SEMICRF_INLINE void write_loss(const SemicrfLogSweep& sweep, int64_t track, double log_z) {
  double loss = log_z;
  if (sweep.score) {
    const double score = sweep.score[track];
    const bool impossible = score == score && log_z == -Limits<double>::kInfinity;
    loss = impossible ? Limits<double>::kInfinity : log_z - score;
    if (loss < 0) loss = 0;
  }
  static_cast<Real*>(sweep.loss)[track] = Real(loss);
}

// Stores what the reverse sweep found at a frame: the probabilities of [t, t], of the skip into
// the frame, and of an interval's onset and offset.
template <class Real, class Wide>
SEMICRF_INLINE void write_frame(const SemicrfReverseSweep& sweep, int64_t frames, int64_t track,
                                int64_t frame, Real grad_output, Wide single, Wide skipped,
                                Wide onset, Wide offset) {
  const int64_t at = track * frames + frame;
  const auto write = [&](void* values, int64_t place, Wide probability, int64_t of, int32_t flag) {
    if (!values) return;
    const bool is_target = sweep.targets && sweep.targets[of] & flag;
    const Wide bounded = probability < 0 ? 0 : probability > 1 ? 1 : probability;
    static_cast<Real*>(values)[place] =
        Real(sweep.grad_output ? (probability - is_target) * grad_output : bounded);
  };
  write(sweep.single, at, single, at, kSingleFrame);
  write(sweep.onset, at, onset, at, kStarts);
  write(sweep.offset, at, offset, at, kSingleFrame - 1);
  if (frame)
    write(sweep.step, at - track - 1, sweep.grad_output ? skipped : (1 - skipped) * grad_output,
          at - 1, kSkips);
}

// Follows one track's links from its start. A link that leads nowhere counts as a skip, so the
// walk ends whatever the links hold.
SEMICRF_INLINE void trace_track(const SemicrfTrace& trace, int64_t track) {
  const int32_t* links = trace.links + track * trace.frames;
  const int32_t length = length_of(trace.lengths, trace.frames, track);
  for (int32_t frame = trace.start[track]; frame >= 0 && frame < length;) {
    trace.visited[track * trace.frames + frame] = 1;
    const int32_t link = links[frame];
    if (trace.forward) {
      frame = link >= 0 && link < frame ? link : frame - 1;
    } else {
      frame = greater(link, frame + 1);
    }
  }
}

}  // namespace semicrf
