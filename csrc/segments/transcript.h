// The places of one item's transcript: which may follow which, and where each can end.
//
// A transcript holds 2 * label for each place, 1 more if the place is optional, and then -1. Of a
// run of optional places, a tiling takes the last few, so that it counts once. A place therefore
// follows the one before it, or the last one that is not optional.
#pragma once

#include "rows.h"

namespace semicrf::SEMICRF_ISA {

struct Frames {
  int64_t begin;
  int64_t end;

  bool is_empty() const { return end <= begin; }
  bool holds(int64_t frame) const { return begin <= frame && frame < end; }
  Frames within(Frames other) const {
    return {greater(begin, other.begin), lesser(end, other.end)};
  }
};

struct Place {
  int64_t label;
  int64_t sources[2];  // the earlier first, and -1 where there is none
  bool may_start;
  bool may_end;
  Frames ends;    // the last frames that leave the places before and after it room
  int64_t slot;   // one of kSlots, and not that of a source
  int64_t start;  // of its `ends`, among those of all places
};

class Transcript {
 public:
  static constexpr int kSlots = 4;

  explicit Transcript(const SemicrfSegmentProblem& problem)
      : problem_(problem), places_(problem.places) {}

  int64_t count = 0;
  int64_t required = 0;  // the places that are not optional
  int64_t cells = 0;     // the sum of all places' `ends`

  const Place& operator[](int64_t index) const { return places_[index]; }

  void read(int64_t item) {
    const int32_t* codes = problem_.transcripts + item * problem_.places;
    required = 0;
    for (count = 0; count < problem_.places && codes[count] >= 0; ++count) {
      required += codes[count] % 2 == 0;
    }
    int64_t before = 0;  // required places
    int64_t anchor = -1;
    cells = 0;
    for (int64_t p = 0; p < count; ++p) {
      const bool is_required = codes[p] % 2 == 0;
      const int64_t after = required - before - is_required;
      Place& place = places_[p];
      place.label = codes[p] / 2;
      place.sources[0] = anchor < p - 1 ? anchor : -1;
      place.sources[1] = p - 1;
      place.may_start = before == 0;
      place.may_end = p == count - 1 || (is_required && after == 0);
      place.ends = ends_of(p, problem_.lengths[item], before, after);
      place.slot = is_required ? before % 2 : 2 + p % 2;
      place.start = cells;
      cells += greater<int64_t>(place.ends.end - place.ends.begin, 0);
      before += is_required;
      if (is_required) anchor = p;
    }
  }

  // Of any item.
  int64_t most_cells() {
    int64_t most = 0;
    for (int64_t item = 0; item < problem_.items && places_.data(); ++item) {
      read(item);
      most = greater(most, cells);
    }
    return most;
  }

 private:
  Frames ends_of(int64_t p, int64_t length, int64_t before, int64_t after) const {
    const Frames with_a_frame_each = {before, length - after};
    if (problem_.tail.data) return with_a_frame_each;
    const int64_t longest = problem_.durations;
    return with_a_frame_each.within({length - 1 - (count - 1 - p) * longest, (p + 1) * longest});
  }

  const SemicrfSegmentProblem& problem_;
  const Buffer<Place> places_;
};

// Rows along the frames, with margins into which a vector of windows may reach.
class FrameRows {
 public:
  static constexpr int64_t kMargin = kLanes<float>;  // after the last frame

  FrameRows(const SemicrfSegmentProblem& problem, int64_t count)
      : before_(problem.durations), rows_(count, before_ + problem.frames + kMargin) {}

  double* operator[](int64_t row) const { return rows_[row] + before_; }
  bool exist() const { return rows_.data(); }
  void clear() { rows_.clear(); }

 private:
  const int64_t before_;
  Rows<double> rows_;
};

}  // namespace semicrf::SEMICRF_ISA
