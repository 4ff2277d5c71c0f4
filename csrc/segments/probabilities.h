// Both sweeps in plain products, for small K and C. Here each name stands for the exponential of
// that score, in double precision:
//
//   running[t, 0] = entry[t] * emission[t]
//   running[t, n] = running[t - 1, n - 1] * emission[t]
//   closed[t] = the sum over n of running[t, n] * duration[n]
//   entry[t + 1] = closed[t] times the matrix of transitions
//
// A frame's emissions are scaled, so that the products stay near 1. The state holds `entry`, and
// those emissions in the place of `closing`.
//
// Every factor and every running product has to be 0, or within the limits below. No product can
// then underflow. Otherwise the forward sweep refuses the item, and forward.h takes it.
#pragma once

#include "chain.h"
#include "counts.h"

namespace semicrf::SEMICRF_ISA {

constexpr int64_t kFewDurations = 16;
constexpr int64_t kFewSegments = 256;    // K * C; beyond it, the window in floats is quicker
constexpr double kWidestTable = 100;     // the size of a table's score
constexpr double kWidestEmission = 200;  // below the largest of its frame
constexpr double kLeastRunning = 1e-100;
constexpr double kMostRunning = 1e30;

inline bool suits_probabilities(const SemicrfSegmentProblem& problem) {
  const int64_t segments = problem.durations * problem.labels;
  return is_small(problem) && problem.durations <= kFewDurations && segments <= kFewSegments;
}

// The exponentials of an item's tables, with 0 in the padding.
template <class Real>
class TableFactors {
 public:
  TableFactors(const SemicrfSegmentProblem& problem, bool is_used)
      : labels(is_used ? problem.labels : 0),
        width(padded_width<Real>(labels)),
        transition(labels),
        transposed(labels),
        duration(problem.durations, width),
        initial(1, width),
        final(1, width),
        problem_(problem) {}

  const int64_t labels, width;
  const SmallMatrix<SumOfProducts> transition, transposed;
  const Rows<double> duration, initial, final;

  // Returns whether all of them are within the limit.
  bool read(int64_t item) {
    const int64_t strides = problem_.transition.stride[0] | problem_.duration.stride[0] |
                            problem_.initial.stride[0] | problem_.final.stride[0];
    if (is_read_ && strides == 0) return is_within_;  // the items share them
    is_read_ = true;
    is_within_ = true;
    for (int64_t p = 0; p < labels; ++p) {
      read_factors(transition[p], row_of<Real>(problem_.transition, item, p));
      for (int64_t c = 0; c < labels; ++c) transposed[c][p] = transition[p][c];
    }
    for (int64_t n = 0; n < problem_.durations; ++n) {
      read_factors(duration[n], row_of<Real>(problem_.duration, item, n));
    }
    read_factors(initial.data(), row_of<Real>(problem_.initial, item));
    read_factors(final.data(), row_of<Real>(problem_.final, item));
    return is_within_;
  }

 private:
  void read_factors(double* to, const Real* from) {
    for (int64_t c = 0; c < labels; c += kDoubles) {
      const Doubles scores = load_scores(from + c, labels - c);
      const Doubles unmasked = base_of(scores);
      if (any_reaches(unmasked * unmasked, splat(kWidestTable * kWidestTable))) is_within_ = false;
      store(to + c, exp_flushed<double, -2 * int(kWidestTable)>(scores));
    }
  }

  const SemicrfSegmentProblem& problem_;
  bool is_read_ = false;
  bool is_within_ = false;
};

template <class Real>
class ForwardProducts {
 public:
  ForwardProducts(const SemicrfSegmentProblem& problem, const SemicrfSegmentState& state,
                  bool is_used)
      : problem_(problem),
        state_(state),
        tables_(problem, is_used),
        labels_(tables_.labels),
        running_(problem.durations, tables_.width),
        emissions_(kBlock + 1, tables_.width),
        entry_(1, tables_.width),
        closed_(1, tables_.width) {}

  // Returns false if it refuses the item.
  bool run(int64_t item) {
    const int64_t length = problem_.lengths[item];
    if (labels_ == 0 || length == 0 || !tables_.read(item)) return false;
    running_.clear();
    memcpy(entry_.data(), tables_.initial.data(), tables_.width * sizeof(double));
    log_unit_ = 0;
    scale_ = 1;
    for (int64_t first = 0; first < length; first += kBlock) {
      const int64_t count = lesser(kBlock, length - first);
      if (!read_emissions(item, first, count)) return false;
      for (int64_t n = 0; n < count; ++n) {
        if (first + n > 0) tables_.transition.multiply(entry_.data(), closed_.data());
        if (!step((item * problem_.frames + first + n) * labels_, emissions_.data() + n * labels_))
          return false;
      }
    }
    double sum = 0;
    for (int64_t c = 0; c < labels_; ++c) sum += closed_[0][c] * tables_.final[0][c];
    state_.total[item] = log_unit_ + log(sum * scale_);
    return true;
  }

 private:
  static constexpr int64_t kBlock = 16;  // frames whose exponentials are taken side by side
  static constexpr int kDegree = Limits<Real>::kSingle ? 8 : 13;  // of their series

  // The rows have no padding, so that no lane is idle. A vector may reach into the next row.
  bool read_emissions(int64_t item, int64_t first, int64_t count) {
    const int64_t labels = labels_;
    double* values = emissions_.data();
    double peaks = 0;
    for (int64_t n = 0; n < count; ++n) {
      const Real* row = row_of<Real>(problem_.emission, item, first + n);
      Doubles peak = splat(kImpossible);
      for (int64_t c = 0; c < labels; c += kDoubles)
        peak = larger(load_scores(row + c, labels - c), peak);
      const Doubles base = base_of(splat(largest_lane(peak)));
      peaks += base[0];
      for (int64_t c = 0; c < labels; c += kDoubles) {
        store(values + n * labels + c, load_doubles(row + c, labels - c) - base);
      }
    }
    log_unit_ += peaks;
    store(values + count * labels, Doubles{});
    bool is_within = true;  // which NaN and +inf are not
    for (int64_t place = 0; place < count * labels; place += kDoubles) {
      const Doubles below = load(values + place);
      is_within &= !any_reaches(-base_of(below), splat(kWidestEmission));
      store(values + place, exp_flushed<double, -2 * int(kWidestEmission), kDegree>(below));
    }
    return is_within;
  }

  // From `entry_` to `closed_`. `place` is the frame's in the state.
  SEMICRF_INLINE bool step(int64_t place, const double* emissions) {
    const int64_t width = tables_.width;
    Doubles most = {};
    Doubles least = splat(1.0);
    for (int64_t c = 0; c < labels_; c += kDoubles) {
      const Doubles emission = load(emissions + c) * scale_;
      Doubles shorter = load(entry_.data() + c);
      store_first(state_.entry + place + c, labels_ - c, shorter);
      store_first(state_.closing + place + c, labels_ - c, emission);
      Doubles closed = {};
      double* row = running_.data() + c;
      const double* duration = tables_.duration.data() + c;
      for (int64_t n = problem_.durations; n > 0; --n, row += width, duration += width) {
        const Doubles running = shorter * emission;
        shorter = load(row);
        store(row, running);
        closed += running * load(duration);
        most = larger(running, most);
        least = running > 0 && running < least ? running : least;
      }
      store(closed_.data() + c, closed);
    }
    scale_ = 1;
    if (any_reaches(splat(kLeastRunning), least)) return false;
    const bool is_near_one = any_reaches(most, splat(1e-10)) && !any_reaches(most, splat(1e10));
    return is_near_one || rescale(largest_lane(most));
  }

  // The scale takes effect on the next frame.
  bool rescale(double most) {
    if (most == 0) return true;
    scale_ = 1 / most;
    log_unit_ += log(most);
    return most < kMostRunning;
  }

  const SemicrfSegmentProblem& problem_;
  const SemicrfSegmentState& state_;
  TableFactors<Real> tables_;
  const int64_t labels_;
  Rows<double> running_, emissions_, entry_, closed_;
  double log_unit_ = 0;  // of the products
  double scale_ = 1;
};

// A name that begins with `of` is the derivative of log Z by that product. Times the product
// itself, it is a probability.
template <class Real>
class ReverseProducts {
 public:
  ReverseProducts(const SemicrfSegmentProblem& problem, const SemicrfSegmentState& state,
                  Counts<Real>& counts)
      : problem_(problem),
        state_(state),
        counts_(counts),
        tables_(problem, suits_probabilities(problem)),
        labels_(tables_.labels),
        width_(tables_.width),
        of_shorter_(problem.durations + 1, width_),
        of_closed_(1, width_),
        of_entry_(kWaiting, width_),
        closed_(kWaiting, width_),
        label_(1, width_),
        starting_(1, width_),
        ending_(1, width_) {}

  void run(int64_t item) { problem_.durations == 1 ? sweep<true>(item) : sweep<false>(item); }

 private:
  static constexpr int kWaiting = 8;  // frames whose transitions are counted together
  static constexpr int64_t kFramesAhead = 24;

  template <bool kIsChain>
  void sweep(int64_t item) {
    [[maybe_unused]] const DenormalsFlushed flushed;
    tables_.read(item);
    const int64_t last = problem_.lengths[item] - 1;
    const int64_t first_place = item * problem_.frames * labels_;
    double* transitions = counts_.table(SEMICRF_TRANSITION);
    durations_ = counts_.table(SEMICRF_DURATION);
    begin_at_the_end(first_place + last * labels_, last);
    for (int64_t frame = last; frame >= 0; --frame) {
      if (frame < last) tables_.transposed.multiply(of_closed_.data(), of_shorter_[0]);
      step<kIsChain>(first_place + frame * labels_, frame);
      if (frame % kWaiting == 0 && transitions) count_transitions(transitions);
      write(counts_.results.emission, frame, label_);
      write(counts_.results.onset, frame, starting_);
      write(counts_.results.offset, frame, ending_);
      if (frame == last) add_to(SEMICRF_FINAL, ending_);
    }
    add_to(SEMICRF_INITIAL, starting_);
    for (int64_t p = 0; p < labels_ && transitions; ++p) {
      for (int64_t c = 0; c < labels_; ++c) transitions[p * width_ + c] *= tables_.transition[p][c];
    }
  }

  // A step with derivatives of 0 counts nothing, and finds the last `closed_`.
  void begin_at_the_end(int64_t place, int64_t last) {
    of_shorter_.clear();
    of_closed_.clear();
    of_entry_.clear();
    closed_.clear();
    step<false>(place, last);
    const double* closed = closed_[last % kWaiting];
    double sum = 0;
    for (int64_t c = 0; c < labels_; ++c) sum += closed[c] * tables_.final[0][c];
    for (int64_t c = 0; c < labels_; ++c) of_closed_[0][c] = tables_.final[0][c] / sum;
  }

  // Where a segment is impossible, the product of its emissions and its derivative have no limit.
  // So the first is capped, and the second is made 0.
  template <bool kIsChain>
  SEMICRF_INLINE void step(int64_t place, int64_t frame) {
    const int64_t count = kIsChain ? 1 : lesser(frame + 1, problem_.durations);
    const int64_t labels = labels_;
    const int64_t width = width_;
    for (int64_t c = 0; c < labels; c += kDoubles) {
      const double* entries = state_.entry + place + c;
      const double* emissions = state_.closing + place + c;
      // The processor does not foresee a walk backwards.
      prefetch(entries, -kFramesAhead * labels);
      prefetch(emissions, -kFramesAhead * labels);
      const double* durations = tables_.duration.data() + c;
      double* of_shorter = of_shorter_.data() + c;
      const Doubles emission = load_first(emissions, labels - c);
      const Doubles of_closed = load(of_closed_.data() + c);
      store(of_entry_[frame % kWaiting] + c, load(of_shorter));
      Doubles emitted = emission;
      Doubles closed = {};
      Doubles label = {};
      for (int64_t n = 0; n < count; ++n) {
        if (n > 0)
          emitted = smaller(emitted * load_first(emissions - n * labels, labels - c), splat(1e250));
        const Doubles running = load_first(entries - n * labels, labels - c) * emitted;
        const Doubles duration = load(durations + n * width);
        const Doubles if_it_ends = of_closed * duration;
        const Doubles of_running = if_it_ends + load(of_shorter + (n + 1) * width);
        store(of_shorter + n * width, running > 0 ? of_running * emission : Doubles{});
        closed += running * duration;
        label += running * of_running;
        if (durations_) accumulate(durations_ + n * width + c, running * if_it_ends);
      }
      store(closed_[frame % kWaiting] + c, closed);
      store(label_.data() + c, label);
      store(starting_.data() + c, load_first(entries, labels - c) * load(of_shorter));
      store(ending_.data() + c, closed * of_closed);
    }
  }

  // From each waiting frame to its next. The transitions' own factors are applied at the end.
  SEMICRF_INLINE void count_transitions(double* counts) const {
    const double* closed = closed_.data();
    const int64_t labels = labels_;
    const int64_t width = width_;
    for (int64_t c = 0; c < labels; c += kDoubles) {
      Doubles of_entry[kWaiting];
      SEMICRF_UNROLL
      for (int n = 0; n < kWaiting; ++n) of_entry[n] = load(of_entry_[n] + c);
      for (int64_t p = 0; p < labels; ++p) {
        Doubles sum = load(counts + p * width + c);
        SEMICRF_UNROLL
        for (int n = 0; n < kWaiting; ++n) sum += closed[n * width + p] * of_entry[n];
        store(counts + p * width + c, sum);
      }
    }
  }

  SEMICRF_INLINE void write(void* result, int64_t frame, const Rows<double>& row) const {
    if (result) write_rounded(counts_.row(result, frame), row.data(), labels_);
  }

  void add_to(int table, const Rows<double>& row) const {
    if (double* counts = counts_.table(table)) add_values(counts, row.data(), labels_);
  }

  const SemicrfSegmentProblem& problem_;
  const SemicrfSegmentState& state_;
  Counts<Real>& counts_;
  TableFactors<Real> tables_;
  const int64_t labels_, width_;
  Rows<double> of_shorter_;  // by length: of running[t - 1, n - 1], and in row 0 of entry[t]
  Rows<double> of_closed_;
  Rows<double> of_entry_;  // of the frame after each waiting one
  Rows<double> closed_;    // of each waiting frame
  Rows<double> label_, starting_, ending_;
  double* durations_ = nullptr;
};

}  // namespace semicrf::SEMICRF_ISA
