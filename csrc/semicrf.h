// The C interface that the CPU and the CUDA library both export.
//
// Python validates every size, dtype and stride first; semicrf_kernels/intervals/backends/native.py
// mirrors these structs and backends/interface.py says what each primitive computes. "Real" is
// double for SEMICRF_FLOAT64 and float otherwise. Arrays without strides are contiguous [tracks,
// frames].
#pragma once

#include <stdint.h>

#include "system.h"

enum { SEMICRF_FLOAT32, SEMICRF_FLOAT64, SEMICRF_BFLOAT16, SEMICRF_FLOAT16 };
enum { SEMICRF_LINEAR, SEMICRF_SQRT, SEMICRF_UNSCALED };
enum { SEMICRF_PORTABLE, SEMICRF_AVX2, SEMICRF_AVX512 };

// Any other status is the library's own; semicrf_describe puts it in words.
enum { SEMICRF_OK = 0, SEMICRF_OUT_OF_MEMORY = -1 };

typedef void (*SemicrfTask)(int64_t begin, int64_t end, void* state);
typedef int32_t (*SemicrfParallelFor)(int64_t begin, int64_t end, int64_t grain, SemicrfTask task,
                                      void* state);

struct SemicrfContext {
  SemicrfParallelFor parallel_for;  // CPU: torch's thread pool
  int32_t threads;                  // CPU
  int32_t isa;                      // CPU
  void* stream;                     // CUDA
  int32_t device;                   // CUDA
  int64_t* counters;                // CUDA: 1 + tracks * (1 + ceil(frames / 32)) zeros
};

struct SemicrfArray {
  void* data;
  int64_t stride[3];  // in elements
};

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
  const int32_t* targets;  // may be null
  const void* seed;        // Real [tracks], or null for marginals instead of gradients
  double* node;            // out
  double* surprise;        // out, zeroed by the caller, or null
  void* single;            // out: Real, as are the next three, which may be null
  void* step;              // [tracks, frames - 1]
  void *onset, *offset;
  double* starting;  // scratch
  // Out, zeroed, or null: [tracks, durations], without the seed. Integers add up in any order.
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
SEMICRF_API const char* semicrf_describe(int status);
