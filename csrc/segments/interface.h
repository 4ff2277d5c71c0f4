// The C interface of the labelled-segment kernels.
//
// Python validates every size, dtype and stride first. semicrf_kernels/segments/backends/cpu.py
// mirrors these structs, and interface.py beside it says what each primitive computes. "Real" is
// double for SEMICRF_FLOAT64 and float otherwise. Labels are always the last axis, and contiguous.
#pragma once

#include "../semicrf.h"

struct SemicrfSegmentProblem {
  int64_t items, frames, durations, labels, places;
  int32_t dtype;
  SemicrfArray spans;  // [items, frames, durations, labels] of that dtype, or null
  // Real, as are all further arrays.
  SemicrfArray emission, onset, offset;  // [items, frames, labels], each of which may be null
  SemicrfArray duration;                 // [items, durations, labels], if spans is null
  SemicrfArray transition;               // [items, previous, next]
  SemicrfArray initial, final;           // [items, labels]
  SemicrfArray tail;                     // [items, labels], or null
  const int32_t* lengths;                // [items], each in 0..frames
  const int32_t* transcripts;            // [items, places] for an alignment, or null
};

// All are contiguous. An alignment has only the total, and so has a tiling's score.
struct SemicrfSegmentState {
  double* total;            // [items]
  double *entry, *closing;  // [items, frames, labels]
  double* longer;           // likewise, if there is a tail
  bool* is_scaled;          // [items]: whether the item's state is that of probabilities.h
};

enum {
  SEMICRF_SEGMENT_SUM,
  SEMICRF_SEGMENT_SUM_FOR_COUNTS,  // whose state may be scaled
  SEMICRF_SEGMENT_BEST,
};

// The tables among the counts, in the order of the scores.
enum {
  SEMICRF_DURATION,
  SEMICRF_TRANSITION,
  SEMICRF_INITIAL,
  SEMICRF_FINAL,
  SEMICRF_TAIL,
  SEMICRF_TABLES,
};

// weights * (each score's expected use - the target's use). Each result is contiguous, has the
// shape and the dtype of its score, and is null if it is not wanted.
struct SemicrfSegmentCounts {
  void* spans;  // which the caller has zeroed
  void *emission, *onset, *offset;
  void* tables[SEMICRF_TABLES];
  double* entropy;                 // [items], zeroed by the caller
  const void* weights;             // Real [items], or null for ones
  const int32_t* target;           // its ends, [items, frames], or null
  bool is_summed[SEMICRF_TABLES];  // whether the result is one table, summed over the items
};

// How many rows of labels a table has, or 0 if it is not wanted.
static inline int64_t rows_of_table(const SemicrfSegmentProblem& problem,
                                    const SemicrfSegmentCounts& results, int table) {
  if (!results.tables[table]) return 0;
  if (table == SEMICRF_DURATION) return problem.durations;
  return table == SEMICRF_TRANSITION ? problem.labels : 1;
}

SEMICRF_API int semicrf_segment_forward(const SemicrfContext*, const SemicrfSegmentProblem*,
                                        const SemicrfSegmentState*, int32_t kind);
// Without a total in the state, the expected use counts as 0.
SEMICRF_API int semicrf_segment_reverse(const SemicrfContext*, const SemicrfSegmentProblem*,
                                        const SemicrfSegmentState*, const SemicrfSegmentCounts*);
// `uniform` is [items, frames, 2] or null. `ends` is [items, frames], filled with -1 by the caller.
SEMICRF_API int semicrf_segment_trace(const SemicrfContext*, const SemicrfSegmentProblem*,
                                      const SemicrfSegmentState*, const double* uniform,
                                      int32_t* ends);
SEMICRF_API int semicrf_segment_score(const SemicrfContext*, const SemicrfSegmentProblem*,
                                      const int32_t* ends, double* scores);

// For a problem of emissions and tables alone. The two calls leave `is_done` false for a label out
// of range, or for a total that is NaN or too large.
struct SemicrfTagging {
  SemicrfArray labels;  // int64 [items, frames]; decoding fills them, and they are then contiguous
  SemicrfArray mask;    // bool [items, frames], or null
  double largest_total;
  bool is_done;
};

// `log_prob` is Real [items]. The counts may be null. They are for each item, and are those of
// minus the log-probability.
SEMICRF_API int semicrf_tagging_log_prob(const SemicrfContext*, const SemicrfSegmentProblem*,
                                         SemicrfTagging*, const SemicrfSegmentCounts*,
                                         void* log_prob);
SEMICRF_API int semicrf_tagging_decode(const SemicrfContext*, const SemicrfSegmentProblem*,
                                       SemicrfTagging*);
