// The forward sweep over the tilings that have a transcript's labels, and the best of them.
//
// It is the recursion of forward.h, with places for labels. But it takes one place at a time, and a
// vector's lanes are frames. So nothing is gathered, and only the frames in reach are visited.
#pragma once

#include "target.h"
#include "transcript.h"
#include "window.h"

namespace semicrf::SEMICRF_ISA {

template <class Real>
class Alignment {
 public:
  // Without `keeps_all`, only the total can be had, and memory does not grow with the places.
  Alignment(const SemicrfSegmentProblem& problem, bool best, bool keeps_all)
      : transcript(problem),
        entry(problem, 1),
        closing(problem, 1),
        full(problem, 1),
        longer(problem, 1),
        problem_(problem),
        is_best_(best),
        keeps_all_(keeps_all),
        emission_(problem, problem.emission.data ? problem.labels : 0),
        onset_(problem, problem.onset.data ? problem.labels : 0),
        offset_(problem, problem.offset.data ? problem.labels : 0),
        spans_(problem, problem.spans.data ? problem.labels * problem.durations : 0),
        opened_(problem, 1),
        durations_(problem.durations),
        scores_(problem.durations, kLanes<Real>),
        closed_(keeps_all ? transcript.most_cells() : Transcript::kSlots * problem.frames) {}

  Transcript transcript;
  // These are for the place in hand. The last two are those of tail.h.
  const FrameRows entry, closing, full, longer;

  // Returns the total.
  double sweep(int64_t item) {
    item_ = item;
    transcript.read(item);
    if (length() == 0) return transcript.required ? kImpossible : 0;
    read_by_label();
    Doubles total = splat(kImpossible);
    for (int64_t p = 0; p < transcript.count; ++p) {
      const Place& place = transcript[p];
      if (place.ends.is_empty()) continue;
      open(place, place.ends);
      close(place, place.ends);
      for (int64_t t = place.ends.begin; t < place.ends.end; t += kDoubles) {
        const Doubles offset = offset_.exist() ? load(offset_[place.label] + t) : Doubles{};
        store_first(closed(place, t), place.ends.end - t, load(closing[0] + t) + offset);
      }
      if (place.may_end) total = either(total, splat(as_the_last(place)), is_best_);
    }
    return total[0];
  }

  int64_t length() const { return problem_.lengths[item_]; }
  ItemScores<Real> scores() const { return {problem_, item_}; }

  // closing + offset, on a frame of the place's `ends`.
  double* closed(const Place& place, int64_t frame) const {
    const int64_t start = keeps_all_ ? place.start : place.slot * problem_.frames;
    return &closed_[start + frame - place.ends.begin];
  }

  // The logsumexp of the tilings that end with this place.
  double as_the_last(const Place& place) const {
    if (!place.may_end || !place.ends.holds(length() - 1)) return kImpossible;
    return *closed(place, length() - 1) + scores().at(problem_.final, 0, place.label);
  }

  // Calls visit(source, frame, count, scores) for vectors of the ways into a place's `onsets`.
  template <class Visit>
  SEMICRF_INLINE void for_each_way(const Place& place, Frames onsets, Visit visit) const {
    for (const int64_t index : place.sources) {
      if (index < 0) continue;
      const Place& source = transcript[index];
      const double step = scores().of_step(source.label, place.label);
      const Frames frames = onsets.within({source.ends.begin + 1, source.ends.end + 1});
      for (int64_t t = frames.begin; t < frames.end; t += kDoubles) {
        const int64_t left = frames.end - t;
        visit(source, t, left, load_scores(closed(source, t - 1), left) + step);
      }
    }
  }

  Frames onsets_for(Frames ends) const { return {ends.begin - problem_.durations + 1, ends.end}; }

  // Works out `entry` for the segments of up to K frames that end on these frames.
  void open(const Place& place, Frames ends) {
    const Frames onsets = onsets_for(ends);
    double* entries = entry[0];
    for (int64_t t = onsets.begin; t < onsets.end; t += kDoubles) {
      store(entries + t, splat(kImpossible));
    }
    const bool has_two_ways = place.sources[0] >= 0;
    for_each_way(place, onsets, [&](const Place&, int64_t t, int64_t, Doubles way) {
      store(entries + t, has_two_ways ? either(load(entries + t), way, is_best_) : way);
    });
    if (place.may_start && onsets.holds(0)) entries[0] = scores().of_step(-1, place.label);
    for (int64_t t = onsets.begin; t < onsets.end; t += kDoubles) {
      const Doubles onset = onset_.exist() ? load(onset_[place.label] + t) : Doubles{};
      store(opened_[0] + t, load(entries + t) + onset);
    }
    for (int64_t n = 0; n < problem_.durations; ++n) {
      durations_[n] = scores().at(problem_.duration, n, place.label);
    }
  }

  // After `open`, works out score(t, n) for a vector of frames t. Returns the largest.
  template <class Lane>
  SEMICRF_INLINE Wide<Lane> score(const Place& place, int64_t frame) {
    using Scores = Wide<Lane>;
    const int64_t count = problem_.durations;
    const double* opened = opened_[0] + frame;
    const double* emission = emission_.exist() ? emission_[place.label] + frame : nullptr;
    const double* durations = durations_.data();
    double* results = scores_.data();
    Scores emitted = Scores::all(0);
    Scores peak = Scores::all(kImpossible);
    for (int64_t n = 0; n < count; ++n) {
      emitted = emission ? emitted + Scores::at(emission - n)
                         : Scores::at(spans_[place.label * count + n] + frame);
      const Scores sum = Scores::at(opened - n) + Scores::all(durations[n]) + emitted;
      sum.put(results + n * kLanes<Lane>);
      peak = peak.max(sum);
    }
    return peak;
  }

  // Those of the last call of `score`, a vector for each length.
  double* by_length() const { return scores_.data(); }

  // After `open`, works out `closing`. With a tail, `ends` begins where the place's own do.
  void close(const Place& place, Frames ends) {
    const int64_t count = problem_.durations;
    for (int64_t t = ends.begin; t < ends.end; t += kLanes<Real>) {
      Wide<Real> result = score<Real>(place, t);
      if (count == 1) {
        result = Wide<Real>::at(by_length());  // which unlike the peak keeps a NaN
      } else if (!is_best_) {
        result = result.base() + log_wide<Real>(sum_of_shares(by_length(), count, result.base()));
      }
      result.put(closing[0] + t);
      if (problem_.tail.data) Wide<Real>::at(scores_[count - 1]).put(full[0] + t);
    }
    if (problem_.tail.data) include_longer(place, ends);
  }

 private:
  void include_longer(const Place& place, Frames ends) const {
    const double tail = scores().at(problem_.tail, 0, place.label);
    longer[0][ends.begin] = kImpossible;
    for (int64_t t = ends.begin + 1; t < ends.end; ++t) {
      const double reached = either(full[0][t - 1], longer[0][t - 1], is_best_);
      longer[0][t] = reached + emission_[place.label][t] + tail;
    }
    for (int64_t t = ends.begin; t < ends.end; t += kDoubles) {
      store(closing[0] + t, either(load(closing[0] + t), load(longer[0] + t), is_best_));
    }
  }

  void read_by_label() const {
    const ItemScores<Real> given = scores();
    for (int64_t t = 0; t < length(); ++t) {
      for (int64_t c = 0; c < problem_.labels; ++c) {
        if (emission_.exist()) emission_[c][t] = given.at(problem_.emission, t, c);
        if (onset_.exist()) onset_[c][t] = given.at(problem_.onset, t, c);
        if (offset_.exist()) offset_[c][t] = given.at(problem_.offset, t, c);
        for (int64_t n = 0; spans_.exist() && n < lesser(t + 1, problem_.durations); ++n) {
          spans_[c * problem_.durations + n][t] = given.span(t - n, n, c);
        }
      }
    }
  }

  const SemicrfSegmentProblem& problem_;
  const bool is_best_;
  const bool keeps_all_;
  const FrameRows emission_, onset_, offset_;  // by label
  const FrameRows spans_;                      // by label and length, along their last frames
  const FrameRows opened_;                     // entry + onset
  const Buffer<double> durations_;
  const Rows<double> scores_;
  const Buffer<double> closed_;
  int64_t item_ = 0;
};

template <class Real>
class AlignmentTotal {
 public:
  AlignmentTotal(const SemicrfSegmentProblem& problem, const SemicrfSegmentState& state, bool best)
      : state_(state), alignment_(problem, best, false) {}

  void run(int64_t item) {
    state_.total[item] = alignment_.sweep(item);
    state_.is_scaled[item] = false;
  }

 private:
  const SemicrfSegmentState& state_;
  Alignment<Real> alignment_;
};

// Ties go to the earlier place, and then to the shorter segment.
template <class Real>
class AlignmentTrace {
 public:
  AlignmentTrace(const SemicrfSegmentProblem& problem, int32_t* ends)
      : problem_(problem), ends_(ends), alignment_(problem, true, true) {}

  void run(int64_t item) {
    alignment_.sweep(item);
    const Place* place = last_place();
    for (int64_t frame = alignment_.length() - 1; place && frame >= 0;) {
      const int64_t onset = best_onset(*place, frame);
      ends_[item * problem_.frames + frame] = (frame - onset) * problem_.labels + place->label;
      place = best_source(*place, onset);
      frame = onset - 1;
    }
  }

 private:
  // This and the next give null if every choice is impossible.
  const Place* last_place() const {
    const Place* chosen = nullptr;
    double best = kImpossible;
    for (int64_t p = 0; p < alignment_.transcript.count; ++p) {
      const double score = alignment_.as_the_last(alignment_.transcript[p]);
      if (score > best) chosen = &alignment_.transcript[p];
      best = greater(score, best);
    }
    return chosen;
  }

  const Place* best_source(const Place& place, int64_t onset) const {
    const Place* chosen = nullptr;
    double best = kImpossible;
    const auto consider = [&](const Place& source, int64_t, int64_t, Doubles way) {
      if (way[0] > best) chosen = &source;
      best = greater(way[0], best);
    };
    alignment_.for_each_way(place, {onset, onset + 1}, consider);
    return chosen;
  }

  int64_t best_onset(const Place& place, int64_t frame) {
    const Frames ends = {problem_.tail.data ? place.ends.begin : frame, frame + 1};
    alignment_.open(place, ends);
    if (problem_.tail.data) alignment_.close(place, ends);
    alignment_.template score<double>(place, frame);
    const double* scores = alignment_.by_length();
    int64_t best = 0;
    for (int64_t n = 1; n < lesser(frame + 1, problem_.durations); ++n) {
      if (scores[n * kDoubles] > scores[best * kDoubles]) best = n;
    }
    const double* longer = alignment_.longer[0];
    if (!problem_.tail.data || !(longer[frame] > scores[best * kDoubles])) return frame - best;
    do --frame;
    while (longer[frame] > alignment_.full[0][frame]);
    return greater<int64_t>(frame - problem_.durations + 1, 0);
  }

  const SemicrfSegmentProblem& problem_;
  int32_t* const ends_;
  Alignment<Real> alignment_;
};

}  // namespace semicrf::SEMICRF_ISA
