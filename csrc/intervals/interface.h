// The C interface of the interval kernels, which the CPU and the CUDA library both export.
//
// In semicrf_kernels/intervals/backends, abi.py mirrors these structs and interface.py says what
// each primitive computes. Arrays without strides are contiguous [tracks, frames].
#pragma once

#include "../semicrf.h"

enum { SEMICRF_LINEAR, SEMICRF_SQRT, SEMICRF_UNSCALED };

struct SemicrfProblem {
  int64_t tracks, frames;
  int64_t features;   // may be 0. CUDA: a multiple of 16, in contiguous and aligned rows
  int64_t band;       // the largest offset - onset, at most frames - 1
  int64_t durations;  // entries of that table
  int32_t dtype;
  int32_t scaling;
  double scale;
  SemicrfArray q, k;  // [tracks, frames, features], if scores is null
  // [tracks, onset, offset]. Entries outside the band may be read, but may share their memory with
  // others, as may those of dscores, which must not be written.
  SemicrfArray scores;
  const void* diag;  // Real, as are the next four. Those may be null, as may lengths
  const void* skip;  // [tracks, frames - 1]
  const void *onset, *offset;
  const void* duration;    // [tracks, durations]
  const int32_t* lengths;  // [tracks], each in 1..frames
};

// The sweeps write no padding.
struct SemicrfLogSweep {
  int64_t intervals;
  const int64_t* path;  // [3, intervals], sorted rows of track, onset and offset
  double* score;        // scratch [tracks]. This and targets are null if there is no path
  void* loss;           // out: Real [tracks]
  double* alpha;        // out
  int32_t* reach;       // out: onsets before this one are negligible for the offset
  int32_t* targets;     // out: what the path does at each frame
};

struct SemicrfMaxSweep {
  double* value;   // out
  int32_t* links;  // out: the other end of the best interval, or -1 for the skip
  void* margin;    // out, or null: Real, the lead of that choice over the next best
  int32_t forward;
};

struct SemicrfReverseSweep {
  const double* alpha;
  const int32_t* reach;
  const int32_t* targets;   // may be null
  const void* grad_output;  // Real [tracks], or null for marginals instead of gradients
  double* node;             // out
  double* surprise;         // out, zeroed by the caller, or null
  void* single;             // out: Real, as are the next three, which may be null
  void* step;               // [tracks, frames - 1]
  void *onset, *offset;
  double* starting;  // scratch
  // Out, zeroed, or null: [tracks, durations], without `grad_output`. Integers add up in any order.
  int64_t* duration;
  double units;          // of those, in 1
  SemicrfArray dq, dk;   // out: contiguous and uninitialised, of the problem's dtype
  SemicrfArray dscores;  // out: zeroed, of the problem's dtype
};

struct SemicrfTrace {
  int64_t tracks, frames;
  const int32_t* links;
  const int32_t* start;    // [tracks]
  const int32_t* lengths;  // [tracks], or null
  uint8_t* visited;        // out, zeroed by the caller
  int32_t forward;
};

SEMICRF_API int semicrf_log_sweep(const SemicrfContext*, const SemicrfProblem*,
                                  const SemicrfLogSweep*);
SEMICRF_API int semicrf_max_sweep(const SemicrfContext*, const SemicrfProblem*,
                                  const SemicrfMaxSweep*);
SEMICRF_API int semicrf_reverse_sweep(const SemicrfContext*, const SemicrfProblem*,
                                      const SemicrfReverseSweep*);
SEMICRF_API int semicrf_trace(const SemicrfContext*, const SemicrfTrace*);
