// The log and the reverse sweep for many short tracks of track-last scores, with a track in each
// vector lane. log_sweep.h and reverse_sweep.h have the recursions.
//
// Such a track is one diagonal tile, which those sweeps would transpose and then solve a frame at a
// time. Here the scores are read as they lie, and no step waits for the one before. Terms are
// rounded as they are there. Lanes do not affect each other, and a lane past its track's end
// computes with whatever the padding holds, but stores nothing.
#pragma once

#include "../../simd/threads.h"
#include "frame_scores.h"

namespace semicrf::SEMICRF_ISA {

// Tracks that one thread sweeps side by side: several cache lines of each score's row.
constexpr int kBundle = 128;

inline bool has_short_tracks(const SemicrfProblem& problem) {
  const bool is_track_last = problem.scores.data && problem.scores.stride[0] == 1;
  return is_track_last && problem.frames <= kTile && problem.tracks >= kBundle / 2 &&
         !has_terms(problem);
}

// A value for each frame and each track of a bundle.
template <class T>
struct alignas(64) ByFrame {
  T at[kTile][kBundle];

  // From [tracks, frames]. Missing tracks, or all if there are no values, become 0.
  void read(const void* values, int64_t frames, Group group) {
    if (!values || group.count < kBundle) memset(at, 0, sizeof at);
    for (int t = 0; values && t < group.count; ++t) {
      const T* track = static_cast<const T*>(values) + (group.first + t) * frames;
      for (int frame = 0; frame < frames; ++frame) at[frame][t] = track[frame];
    }
  }
};

// What both sweeps read.
template <class Stored>
struct Bundle {
  using Real = RealOf<Stored>;

  void read(const SemicrfProblem& problem, Group group) {
    diag.read(problem.diag, problem.frames, group);
    skip.read(problem.skip, problem.frames - 1, group);
  }

  static Stored* address(const SemicrfArray& array, int64_t track, int onset, int offset) {
    const int64_t* stride = array.stride;
    return static_cast<Stored*>(array.data) + track * stride[0] + onset * stride[1] +
           offset * stride[2];
  }

  // score(onset, offset) + alpha[onset], for the vector of tracks from t on.
  SEMICRF_INLINE Vec<Real> term(const Stored* scores, int onset, int t, int count) const {
    return gather(scores + t, 1, count - t) + load(&rounded_alpha.at[onset][t]);
  }

  ByFrame<Real> diag, skip, rounded_alpha;
  ByFrame<double> alpha;
};

template <class Stored>
class ShortLogSweep {
 public:
  using Real = RealOf<Stored>;

  void run(const SemicrfProblem& problem, const SemicrfLogSweep& sweep, Group group) {
    bundle_.read(problem, group);
    for (int frame = 0; frame < group.longest; ++frame) {
      sum_intervals(problem, group, frame);
      settle(frame);
    }
    for (int t = 0; t < group.count; ++t) write_track(problem, sweep, group.first + t, t);
  }

 private:
  // The intervals that end at `offset` add up to sum_ * exp(peak_).
  void sum_intervals(const SemicrfProblem& problem, Group group, int offset) {
    const int first = int(greater<int64_t>(offset - problem.band, 0));
    for (int t = 0; t < kBundle; ++t) peak_[t] = -Limits<Real>::kLargest;
    for (int t = 0; t < kBundle; ++t) sum_[t] = 0;
    for (int onset = first; onset < offset; ++onset) {
      const Stored* scores = bundle_.address(problem.scores, group.first, onset, offset);
      for (int t = 0; t < group.count; t += kLanes<Real>) {
        const Vec<Real> term = bundle_.term(scores, onset, t, group.count);
        store(&terms_.at[onset][t], term);
        store(peak_ + t, greater(term, load(peak_ + t)));
      }
    }
    for (int t = 0; t < group.count; t += kLanes<Real>) {
      const Vec<Real> peak = load(peak_ + t);
      Vec<Real> sum = {};
      for (int onset = first; onset < offset; ++onset) {
        // The next frame's scores arrive during this arithmetic.
        prefetch(bundle_.address(problem.scores, group.first + t, onset, offset),
                 problem.scores.stride[2]);
        sum += exp_flushed<Real>(load(&terms_.at[onset][t]) - peak);
      }
      store(sum_ + t, sum);
    }
  }

  void settle(int frame) {
    Real gain[kBundle];
    softplus_and_sigmoid<Real, kBundle>(bundle_.diag.at[frame], gain);
    alignas(64) double skipped[kBundle];
    Real lead[kBundle], excess[kBundle];
    for (int t = 0; t < kBundle; ++t) {
      skipped[t] = frame ? bundle_.alpha.at[frame - 1][t] + bundle_.skip.at[frame - 1][t] : 0;
    }
    for (int t = 0; t < kBundle; ++t) lead[t] = Real(skipped[t] - peak_[t]);
    for (int t = 0; t < kBundle; t += kLanes<Real>) {
      store(excess + t, log_over_larger(load(lead + t), load(sum_ + t)));
    }
    double* alpha = bundle_.alpha.at[frame];
    for (int t = 0; t < kBundle; t += kLanes<double>) {
      const Vec<double> by_skip = load(skipped + t);
      const Vec<double> larger = greater(load_wide(peak_ + t), by_skip);
      const Vec<double> arrival =
          load_wide(sum_ + t) == 0 ? by_skip : larger + load_wide(excess + t);
      store(alpha + t, arrival + load_wide(gain + t));
    }
    for (int t = 0; t < kBundle; ++t) bundle_.rounded_alpha.at[frame][t] = Real(alpha[t]);
  }

  // log(exp(lead) + sum) - max(lead, 0), for a sum of at least 1.
  static SEMICRF_INLINE Vec<Real> log_over_larger(Vec<Real> lead, Vec<Real> sum) {
    const Vec<Real> ratio = exp_flushed<Real>(lead > 0 ? -lead : lead);
    return log1p_positive<Real>(lead > 0 ? sum * ratio : sum - 1 + ratio);
  }

  void write_track(const SemicrfProblem& problem, const SemicrfLogSweep& sweep, int64_t track,
                   int t) const {
    const int length = int(length_of(problem, track));
    const int64_t row = track * problem.frames;
    for (int frame = 0; frame < length; ++frame) {
      sweep.alpha[row + frame] = bundle_.alpha.at[frame][t];
      sweep.reach[row + frame] = 0;
    }
    if (sweep.targets) sweep.score[track] = score_path(problem, sweep, track, t);
    write_loss<Real>(sweep, track, sweep.alpha[row + length - 1]);
  }

  double score_path(const SemicrfProblem& problem, const SemicrfLogSweep& sweep, int64_t track,
                    int t) const {
    const int length = int(length_of(problem, track));
    int64_t next = find_interval(sweep, track, 0);
    double score = 0;
    for (int frame = 0; frame < length; ++frame) {
      const int32_t target = read_target(sweep, next, track, frame, length, problem.band);
      sweep.targets[track * problem.frames + frame] = target;
      const Real skip = frame + 1 < length ? bundle_.skip.at[frame][t] : 0;
      score += frame_score(target, bundle_.diag.at[frame][t], skip);
      const int onset = partner_of(target);
      if (onset < 0) continue;
      score += gather(bundle_.address(problem.scores, track, onset, frame), 1, 1)[0];
    }
    return score;
  }

  Bundle<Stored> bundle_;
  ByFrame<Real> terms_;
  alignas(64) Real peak_[kBundle], sum_[kBundle];
};

template <class Stored>
class ShortReverseSweep {
 public:
  using Real = RealOf<Stored>;

  void run(const SemicrfProblem& problem, const SemicrfReverseSweep& sweep, Group group) {
    open(problem, sweep, group);
    for (int frame = int(group.longest) - 1; frame >= 0; --frame) {
      settle(frame);
      spread(problem, sweep, group, frame);
    }
    for (int t = 0; t < group.count; ++t) write_track(problem, sweep, group.first + t, t);
  }

 private:
  static constexpr int kStayCutoff = 78;  // as in ReverseTrack

  void open(const SemicrfProblem& problem, const SemicrfReverseSweep& sweep, Group group) {
    bundle_.read(problem, group);
    bundle_.alpha.read(sweep.alpha, problem.frames, group);
    targets_.read(sweep.targets, problem.frames, group);
    for (int frame = 0; frame < group.longest; ++frame) {
      for (int t = 0; t < kBundle; ++t) {
        bundle_.rounded_alpha.at[frame][t] = Real(bundle_.alpha.at[frame][t]);
        starting_.at[frame][t] = 0;
      }
    }
    for (int t = 0; t < kBundle; ++t) {
      const int last = t < group.count ? int(length_of(problem, group.first + t)) - 1 : 0;
      const bool has_grad_output = sweep.grad_output && t < group.count;
      const Real grad_output =
          has_grad_output ? static_cast<const Real*>(sweep.grad_output)[group.first + t] : 1;
      const bool is_possible = bundle_.alpha.at[last][t] != -Limits<double>::kInfinity;
      last_[t] = Real(last);
      grad_output_[t] = is_possible ? grad_output : 0;
      carry_[t] = is_possible;
      surprise_[t] = 0;
    }
  }

  // Finds the probability that the frame is a node, and how a path came to it.
  void settle(int frame) {
    Real gain[kBundle];
    softplus_and_sigmoid<Real, kBundle>(bundle_.diag.at[frame], gain, single_.at[frame]);
    const Vec<double> none = {};
    double level[kBundle];
    for (int t = 0; t < kBundle; t += kLanes<double>) {
      const Vec<double> arrival = load(&bundle_.alpha.at[frame][t]) - load_wide(gain + t);
      const Vec<double> node = load_wide(&starting_.at[frame][t]) + load(carry_ + t);
      const Vec<double> skipped = node < 1e-200 ? none : node * stay(frame, t, arrival);
      const auto is_inside = load_wide(last_ + t) >= double(frame);
      store(level + t, arrival);
      store(&node_.at[frame][t], node);
      store(&skipped_.at[frame][t], skipped);
      store(carry_ + t, is_inside ? skipped : load(carry_ + t));
    }
    for (int t = 0; t < kBundle; ++t) {
      const double node = node_.at[frame][t];
      split_level(level[t], high_[t], low_[t]);
      weight_[t] = node < Limits<Real>::kNegligible ? 0 : Real(node);
    }
  }

  // The probability that a path came to this node by the skip.
  SEMICRF_INLINE Vec<double> stay(int frame, int t, Vec<double> arrival) const {
    const Vec<double> none = {};
    if (frame == 0) return none;
    const Vec<double> before = load(&bundle_.alpha.at[frame - 1][t]);
    const Vec<double> lead = before + load_wide(&bundle_.skip.at[frame - 1][t]) - arrival;
    const Vec<double> probability = exp_flushed<double, -kStayCutoff>(lead > 0 ? none : lead);
    return arrival == -Limits<double>::kInfinity ? none : probability;
  }

  // Hands the node's probability on to the onsets, and writes those intervals' gradients.
  void spread(const SemicrfProblem& problem, const SemicrfReverseSweep& sweep, Group group,
              int offset) {
    for (int t = 0; t < kBundle; ++t) partner_[t] = Real(partner_of(targets_.at[offset][t]));
    for (int onset = int(greater<int64_t>(offset - problem.band, 0)); onset < offset; ++onset) {
      find_probabilities(problem.scores, sweep.dscores, group, onset, offset, sweep.surprise);
      if (sweep.dscores.data) write_gradients(sweep.dscores, group, onset, offset);
    }
  }

  SEMICRF_INLINE void find_probabilities(SemicrfArray scores, SemicrfArray dscores, Group group,
                                         int onset, int offset, bool wants_surprise) {
    const Vec<Real> none = {};
    const Stored* from = bundle_.address(scores, group.first, onset, offset);
    const Stored* to =
        bundle_.address(dscores, group.first, onset, offset);  // null without `grad_output`
    for (int t = 0; t < group.count; t += kLanes<Real>) {
      prefetch(from, t - scores.stride[2]);
      if (to) prefetch(to, t - dscores.stride[2]);
      const Vec<Real> term = bundle_.term(from, onset, t, group.count);
      const Vec<Real> local = term - load(high_ + t) - load(low_ + t);
      const Vec<Real> weighted = exp_flushed<Real>(local) * load(weight_ + t);
      const Vec<Real> probability = load(last_ + t) >= Real(offset) ? weighted : none;
      store(probability_ + t, probability);
      store(&starting_.at[onset][t], load(&starting_.at[onset][t]) + probability);
      if (!wants_surprise) continue;
      const Vec<Real> surprise = probability == 0 ? none : -probability * local;
      store(surprise_ + t, load(surprise_ + t) + surprise);
    }
  }

  SEMICRF_INLINE void write_gradients(SemicrfArray dscores, Group group, int onset,
                                      int offset) const {
    for (int t = 0; t < group.count; t += kLanes<Real>) {
      Stored* to = bundle_.address(dscores, group.first + t, onset, offset);
      const Vec<Real> probability = load(probability_ + t);
      const Vec<Real> excess = load(partner_ + t) == Real(onset) ? probability - 1 : probability;
      const auto is_inside = load(last_ + t) >= Real(offset);
      const Vec<Real> gradient = is_inside ? excess * load(grad_output_ + t) : Vec<Real>{};
      scatter(to, dscores.stride[0], group.count - t, gradient);
    }
  }

  void write_track(const SemicrfProblem& problem, const SemicrfReverseSweep& sweep, int64_t track,
                   int t) const {
    const int64_t row = track * problem.frames;
    for (int frame = 0; frame <= int(last_[t]); ++frame) {
      const double node = node_.at[frame][t];
      const double skipped = skipped_.at[frame][t];
      const double single = node * single_.at[frame][t];
      const double starting = starting_.at[frame][t];
      const double ending = frame > 0 ? node - skipped : 0;
      sweep.node[row + frame] = node;
      write_frame(sweep, problem.frames, track, frame, grad_output_[t], single, skipped, starting,
                  ending);
    }
    if (sweep.surprise) sweep.surprise[row] = surprise_[t];
  }

  Bundle<Stored> bundle_;
  ByFrame<int32_t> targets_;
  ByFrame<Real> starting_;
  ByFrame<double> node_, skipped_, single_;
  alignas(64) double carry_[kBundle];  // what the skip from the next frame brings
  alignas(64) Real last_[kBundle], grad_output_[kBundle], surprise_[kBundle];
  // Of the offset at hand.
  alignas(64) Real high_[kBundle], low_[kBundle], weight_[kBundle], partner_[kBundle];
  alignas(64) Real probability_[kBundle];  // of its interval from the onset at hand
};

template <class Sweep, class Arguments>
int run_bundles(const SemicrfContext& context, const SemicrfProblem& problem,
                const Arguments& arguments) {
  const int64_t bundles = ceil_div<int64_t>(problem.tracks, kBundle);
  WorkQueue queue;
  return run_on_threads(context, lesser<int64_t>(context.threads, bundles), [&] {
    Buffer<Sweep> sweep(1);  // too large for a thread's stack
    for (int64_t n = queue.take(); n < bundles; n = queue.take()) {
      sweep[0].run(problem, arguments, group_at(problem, n * kBundle, kBundle));
    }
  });
}

}  // namespace semicrf::SEMICRF_ISA
