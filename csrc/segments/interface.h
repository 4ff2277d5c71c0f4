// The C interface of the labelled-segment kernels.
//
// Python validates every size, dtype and stride first. semicrf_kernels/segments/backends/cpu.py
// mirrors these structs, and interface.py beside it says what each primitive computes. "Real" is
// double for SEMICRF_FLOAT64 and float otherwise. Labels are always the last axis, and contiguous.
#pragma once

#include "../semicrf.h"

struct SemicrfSegmentProblem {
  int64_t items, frames, durations, labels;
  int32_t dtype;
  SemicrfArray spans;  // [items, frames, durations, labels] of that dtype, or null
  // Real, as are all further arrays.
  SemicrfArray emission, onset, offset;  // [items, frames, labels], each of which may be null
  SemicrfArray duration;                 // [items, durations, labels], if spans is null
  SemicrfArray transition;               // [items, previous, next]
  SemicrfArray initial, final;           // [items, labels]
  const int32_t* lengths;                // [items], each in 0..frames
};

struct SemicrfSegmentState {
  double* total;            // [items]
  double *entry, *closing;  // contiguous [items, frames, labels]
};

// All are contiguous, and zeroed by the caller.
struct SemicrfSegmentMarginals {
  void *label, *onset, *offset;  // Real [items, frames, labels], each of which may be null
  double* transition;            // [items, previous, next], or null
  double* duration;              // [items, durations, labels], or null
  double* entropy;               // [items], or null
  void* spans;                   // shaped as the spans and of their dtype, or null
  const void* grad_output;       // in, with spans: Real [items]
  const int32_t* target;         // in, with spans, or null: [items, frames]
};

SEMICRF_API int semicrf_segment_forward(const SemicrfContext*, const SemicrfSegmentProblem*,
                                        const SemicrfSegmentState*, int32_t best);
SEMICRF_API int semicrf_segment_reverse(const SemicrfContext*, const SemicrfSegmentProblem*,
                                        const SemicrfSegmentState*, const SemicrfSegmentMarginals*);
// `uniform` is [items, frames, 2] or null. `ends` is [items, frames], filled with -1 by the caller.
SEMICRF_API int semicrf_segment_trace(const SemicrfContext*, const SemicrfSegmentProblem*,
                                      const SemicrfSegmentState*, const double* uniform,
                                      int32_t* ends);
