// The reverse sweep of an alignment: that of reverse.h, one place at a time from the last.
//
// It runs the forward sweep again first, so that only the items in hand have a state. It then
// visits just the frames on which a place is not unlikely to end, which are few.
#pragma once

#include "alignment.h"
#include "counts.h"

namespace semicrf::SEMICRF_ISA {

template <class Real>
class AlignmentReverse {
 public:
  AlignmentReverse(const SemicrfSegmentProblem& problem, const SemicrfSegmentState&,
                   Counts<Real>& counts)
      : problem_(problem),
        counts_(counts),
        alignment_(problem, false, true),
        label_(problem, problem.labels),
        onset_(problem, counts.results.onset ? problem.labels : 0),
        offset_(problem, counts.results.offset ? problem.labels : 0),
        spans_(problem, counts.results.spans ? problem.labels * problem.durations : 0),
        ending_(problem, Transcript::kSlots),
        starting_(problem, 1),
        full_(problem, 1),
        by_length_(problem.durations, kDoubles) {}

  void run(int64_t item) {
    const double total = alignment_.sweep(item);
    label_.clear();
    onset_.clear();
    offset_.clear();
    spans_.clear();
    for (Frames& frames : likely_) frames = kNowhere;
    for (int64_t p = alignment_.transcript.count - 1; p >= 0 && total == total; --p) {
      const Place& place = alignment_.transcript[p];
      end_the_item(place, total);
      share_out(place);
    }
    write_frames();
  }

 private:
  static constexpr Frames kNowhere = {INT32_MAX, 0};

  void count(int table, int64_t row, int64_t label, double probability) const {
    if (double* counts = counts_.table(table)) counts[row * counts_.width + label] += probability;
  }

  void note_ends(const Place& place, int64_t begin, int64_t end) {
    Frames& frames = likely_[place.slot];
    frames = {lesser(frames.begin, begin), greater(frames.end, end)};
  }

  void end_the_item(const Place& place, double total) {
    const double probability = exp(alignment_.as_the_last(place) - total);
    if (!(probability > 0)) return;
    ending_[place.slot][alignment_.length() - 1] += probability;
    note_ends(place, alignment_.length() - 1, alignment_.length());
    count(SEMICRF_FINAL, 0, place.label, probability);
  }

  // Hands the probability of the place's ends to its onsets, and on to its sources' ends.
  void share_out(const Place& place) {
    Frames ends = likely_[place.slot];
    likely_[place.slot] = kNowhere;
    if (ends.is_empty()) return;
    double* ending = ending_[place.slot];
    const int64_t size = ends.end - ends.begin;
    if (offset_.exist()) add_values(offset_[place.label] + ends.begin, ending + ends.begin, size);
    if (problem_.tail.data) {
      ends.begin = take_longer(place, ends);
    } else {
      alignment_.open(place, ends);
    }
    by_length_.clear();
    for (int64_t t = ends.begin; t < ends.end; t += kDoubles) spread(place, t);
    for (int64_t n = 0; n < problem_.durations; ++n) {
      count(SEMICRF_DURATION, n, place.label, sum_lanes<double>(load(by_length_[n])));
    }
    step_back(place, alignment_.onsets_for(ends).within({0, ends.end}));
  }

  // Moves the part of segments of over K frames from the place's ends to `full_`, as tail.h does.
  // Returns the first frame that has either.
  int64_t take_longer(const Place& place, Frames ends) {
    alignment_.open(place, {place.ends.begin, ends.end});
    alignment_.close(place, {place.ends.begin, ends.end});
    const double* longer = alignment_.longer[0];
    const double* full = alignment_.full[0];
    double* ending = ending_[place.slot];
    double past = 0;
    double sum = 0;
    int64_t t = ends.end - 1;
    for (; t >= place.ends.begin && (t >= ends.begin || past > Limits<double>::kNegligible); --t) {
      if (past > 0) {
        const double reached = either(full[t], longer[t], false);
        full_[0][t] = past * exp(full[t] - reached);
        past *= exp(longer[t] - reached);
      }
      if (ending[t] > 0) {
        const double ends_longer = ending[t] * exp(longer[t] - alignment_.closing[0][t]);
        ending[t] -= ends_longer;
        past += ends_longer;
      }
      label_[place.label][t] += past;
      sum += past;
    }
    count(SEMICRF_TAIL, 0, place.label, sum);
    return t + 1;
  }

  // Among the lengths, for a vector of ends. It leaves zeros in their place.
  void spread(const Place& place, int64_t frame) {
    const Doubles mass = take(ending_[place.slot] + frame);
    const Doubles base = alignment_.template score<double>(place, frame).base().part[0];
    double* shares = alignment_.by_length();
    Doubles sum = {};
    for (int64_t n = 0; n < problem_.durations; ++n) {
      const Doubles share = exp_flushed<double>(load(shares + n * kDoubles) - base);
      store(shares + n * kDoubles, share);
      sum += share;
    }
    const auto has_mass = mass > 0 && sum > 0;  // other lanes may lie past the item
    const Doubles factor = mass / sum;
    Doubles of_longer = take(full_[0] + frame);
    Doubles covering = {};
    for (int64_t n = problem_.durations - 1; n >= 0; --n, of_longer = Doubles{}) {
      const Doubles own = has_mass ? factor * load(shares + n * kDoubles) : Doubles{};
      const Doubles probability = own + of_longer;
      covering += probability;
      accumulate(starting_[0] + frame - n, probability);
      accumulate(label_[place.label] + frame - n, covering);
      accumulate(by_length_[n], probability);
      if (spans_.exist()) accumulate(spans_[place.label * problem_.durations + n] + frame, own);
    }
  }

  static Doubles take(double* from) {
    const Doubles values = load(from);
    store(from, Doubles{});
    return values;
  }

  void step_back(const Place& place, Frames onsets) {
    double* starting = starting_[0];
    const auto hand_back = [&](const Place& source, int64_t t, int64_t left, Doubles way) {
      const Doubles mass = load_first(starting + t, left);
      const Doubles share = exp_flushed<double>(way - load(alignment_.entry[0] + t));
      const Doubles probability = flushed<double>(mass > 0 ? mass * share : Doubles{});
      const double sum = sum_lanes<double>(probability);
      if (!(sum > 0)) return;
      accumulate(ending_[source.slot] + t - 1, probability);
      note_ends(source, t - 1, t - 1 + lesser<int64_t>(left, kDoubles));
      count(SEMICRF_TRANSITION, source.label, place.label, sum);
    };
    alignment_.for_each_way(place, onsets, hand_back);
    count(SEMICRF_INITIAL, 0, place.label, starting[0]);
    const int64_t size = onsets.end - onsets.begin;
    if (onset_.exist())
      add_values(onset_[place.label] + onsets.begin, starting + onsets.begin, size);
    memset(starting + onsets.begin, 0, size * sizeof(double));
  }

  void write_frames() const {
    const SemicrfSegmentCounts& results = counts_.results;
    for (int64_t t = 0; t < alignment_.length(); ++t) {
      for (int64_t c = 0; c < problem_.labels; ++c) {
        if (results.emission) counts_.row(results.emission, t)[c] = label_[c][t];
        if (results.onset) counts_.row(results.onset, t)[c] = onset_[c][t];
        if (results.offset) counts_.row(results.offset, t)[c] = offset_[c][t];
        for (int64_t n = 0; results.spans && n < lesser(t + 1, problem_.durations); ++n) {
          counts_.write_span(t - n, n, c, spans_[c * problem_.durations + n][t]);
        }
      }
    }
  }

  const SemicrfSegmentProblem& problem_;
  Counts<Real>& counts_;
  Alignment<Real> alignment_;
  FrameRows label_, onset_, offset_, spans_;  // probabilities, laid out as the scores are
  // These three hold zeros between two items.
  const FrameRows ending_;  // by slot
  const FrameRows starting_, full_;
  Rows<double> by_length_;
  Frames likely_[Transcript::kSlots];  // outside them, `ending_` is 0
};

}  // namespace semicrf::SEMICRF_ISA
