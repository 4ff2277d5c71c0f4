// Where a reverse sweep leaves each score's expected use, and how that becomes a gradient.
#pragma once

#include "../simd/threads.h"
#include "target.h"

namespace semicrf::SEMICRF_ISA {

// The tables that are summed over the items. The items are added in their order, so the bits do
// not depend on the threads. Small tables wait in a slot for each item. With large ones, a thread
// waits for its item's turn instead.
class SharedSums {
 public:
  SharedSums(const SemicrfSegmentProblem& problem, const SemicrfSegmentCounts& results,
             int64_t threads)
      : problem_(problem),
        results_(results),
        size_(start_of(SEMICRF_TABLES)),
        slots_(threads > 1 && problem.items * size_ <= kMostInSlots ? problem.items : 1),
        sums_(slots_, size_) {}

  // Where a table begins among the sums.
  int64_t start_of(int table) const {
    int64_t rows = 0;
    for (int earlier = 0; earlier < table; ++earlier) {
      if (results_.is_summed[earlier]) rows += rows_of_table(problem_, results_, earlier);
    }
    return rows * problem_.labels;
  }

  // Calls add_to(sums). It has to be called once for every item.
  template <class AddTo>
  void add(int64_t item, AddTo add_to) {
    if (size_ == 0) return;
    if (slots_ > 1) return add_to(sums_[item]);
    turns_.take(item, [&] { add_to(sums_[0]); });
  }

  template <class Real>
  void write() const {
    double* totals = sums_[0];
    for (int64_t slot = 1; slot < slots_; ++slot) add_values(totals, sums_[slot], size_);
    for (int table = 0; table < SEMICRF_TABLES; ++table) {
      Real* result = static_cast<Real*>(results_.tables[table]);
      const int64_t begin = start_of(table);
      const int64_t end = start_of(table + 1);
      for (int64_t n = begin; n < end; ++n) result[n - begin] = totals[n];
    }
  }

 private:
  static constexpr int64_t kMostInSlots = 1 << 20;

  const SemicrfSegmentProblem& problem_;
  const SemicrfSegmentCounts& results_;
  const int64_t size_;
  const int64_t slots_;
  const Rows<double> sums_;
  Turns turns_;
};

// One thread's counts for the item in hand. A sweep writes every frame of the item, and adds to the
// tables.
template <class Real>
class Counts {
 public:
  Counts(const SemicrfSegmentProblem& problem, const SemicrfSegmentCounts& results)
      : width(padded_width<Real>(problem.labels)),
        results(results),
        problem_(problem),
        labels_(problem.labels),
        tables_(first_row(SEMICRF_TABLES), width) {}

  const int64_t width;
  const SemicrfSegmentCounts& results;

  void start(int64_t item, Real weight) {
    item_ = item;
    weight_ = weight;
    tables_.clear();
  }

  Real weight() const { return weight_; }

  // Rows of `width` values, or null if the table is not wanted.
  double* table(int which) const {
    return results.tables[which] ? tables_[first_row(which)] : nullptr;
  }

  // The item's row of the results for emission, onset or offset.
  Real* row(void* result, int64_t frame) const {
    return static_cast<Real*>(result) + (item_ * problem_.frames + frame) * labels_;
  }

  void write_span(int64_t onset, int64_t n, int64_t label, double count) const {
    const int64_t row = (item_ * problem_.frames + onset) * problem_.durations + n;
    with_dtype<BFloat16, Float16>(problem_.dtype, [&](auto stored) {
      using Stored = decltype(stored);
      Stored* place = static_cast<Stored*>(results.spans) + row * labels_ + label;
      scatter(place, 1, 1, splat<RealOf<Stored>>(count * weight_));
      return 0;
    });
  }

  void clear_frames_from(int64_t first) const {
    for_frame_results([&](void* result) {
      memset(row(result, first), 0, (problem_.frames - first) * labels_ * sizeof(Real));
    });
  }

  // A sweep subtracts the target from the spans itself, before they are rounded.
  void subtract_target(bool with_spans) const {
    double* duration = table(SEMICRF_DURATION);
    double* transition = table(SEMICRF_TRANSITION);
    double* initial = table(SEMICRF_INITIAL);
    double* final = table(SEMICRF_FINAL);
    double* tail = table(SEMICRF_TAIL);
    const auto subtract = [&](const Segment& segment) {
      const int64_t label = segment.label;
      for (int64_t frame = segment.onset; frame <= segment.offset && results.emission; ++frame) {
        row(results.emission, frame)[label] -= 1;
      }
      if (results.onset) row(results.onset, segment.onset)[label] -= 1;
      if (results.offset) row(results.offset, segment.offset)[label] -= 1;
      if (results.spans && with_spans) write_span(segment.onset, segment.row, label, -1);
      if (duration) duration[segment.row * width + label] -= 1;
      if (transition && segment.previous >= 0) transition[segment.previous * width + label] -= 1;
      if (initial && segment.previous < 0) initial[label] -= 1;
      if (tail) tail[label] -= segment.past;
    };
    const int64_t last = for_each_segment(problem_, item_, results.target, subtract);
    if (final && last >= 0) final[last] -= 1;
  }

  // Multiplies by the item's weight, and hands the tables on.
  void finish(SharedSums& sums) const {
    if (weight_ != 1) {
      const int64_t count = problem_.lengths[item_] * labels_;
      for_frame_results([&](void* result) { scale_values(row(result, 0), count, weight_); });
      scale_values<double>(tables_.data(), first_row(SEMICRF_TABLES) * width, weight_);
    }
    for (int which = 0; which < SEMICRF_TABLES; ++which) {
      if (results.is_summed[which]) continue;
      const int64_t rows = rows_of_table(problem_, results, which);
      for (int64_t r = 0; r < rows; ++r) {
        Real* result = static_cast<Real*>(results.tables[which]) + (item_ * rows + r) * labels_;
        write_rounded(result, table(which) + r * width, labels_);
      }
    }
    sums.add(item_, [&](double* totals) {
      for (int which = 0; which < SEMICRF_TABLES; ++which) {
        const int64_t rows = results.is_summed[which] ? rows_of_table(problem_, results, which) : 0;
        const double* own = table(which);
        for (int64_t r = 0; r < rows; ++r, totals += labels_) {
          add_values(totals, own + r * width, labels_);
        }
      }
    });
  }

 private:
  // The transitions have `width` rows, so that a kernel may add whole squares.
  int64_t first_row(int which) const {
    int64_t rows = 0;
    for (int earlier = 0; earlier < which; ++earlier) {
      const int64_t own = rows_of_table(problem_, results, earlier);
      rows += own && earlier == SEMICRF_TRANSITION ? width : own;
    }
    return rows;
  }

  template <class Visit>
  void for_frame_results(Visit visit) const {
    if (results.emission) visit(results.emission);
    if (results.onset) visit(results.onset);
    if (results.offset) visit(results.offset);
  }

  const SemicrfSegmentProblem& problem_;
  const int64_t labels_;
  Rows<double> tables_;
  int64_t item_ = 0;
  Real weight_ = 1;
};

}  // namespace semicrf::SEMICRF_ISA
