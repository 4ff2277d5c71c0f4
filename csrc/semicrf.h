// The C interface that the CPU and the CUDA library both export.
//
// Python validates every size, dtype and stride first; semicrf_kernels/backends/native.py mirrors
// these structs and backends/interface.py says what each primitive computes. "Real" is double for
// SEMICRF_FLOAT64 and float otherwise. Arrays without strides are contiguous [tracks, frames].
#pragma once

#include <stdint.h>

#define SEMICRF_API extern "C" __attribute__((visibility("default")))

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
};

struct SemicrfArray {
  void* data;
  int64_t stride[3];  // in elements
};

struct SemicrfProblem {
  int64_t tracks, frames, features;
  int64_t band;  // the largest offset - onset, at most frames - 1
  int32_t dtype;
  int32_t scaling;
  double scale;
  SemicrfArray q, k;       // [tracks, frames, features], if scores is null
  SemicrfArray scores;     // [tracks, onset, offset]
  const void* gain;        // Real: what a frame adds to a path that stops on it
  const void* skip;        // Real: the score of the step from t to t + 1
  const int32_t* lengths;  // [tracks], each in 1..frames
};

struct SemicrfLogSweep {
  double* alpha;   // out
  int32_t* reach;  // out: onsets before this one are negligible for the offset
};

struct SemicrfMaxSweep {
  double* value;   // scratch
  int32_t* links;  // out: the other end of the best interval, or -1 for the skip
  int32_t forward;
};

struct SemicrfReverseSweep {
  const double* alpha;
  const int32_t* reach;
  const double* stay;      // the probability that a path on t + 1 came by the skip from t
  const void* seed;        // Real [tracks], or null for no gradients
  const int32_t* partner;  // the onset of the target interval that ends here, or -1
  double* node;            // out, zeroed by the caller, as are the next two
  double* onset;
  double* surprise;  // may be null
  // CPU: contiguous, uninitialised, of the problem's dtype. CUDA: contiguous, zeroed, Real.
  SemicrfArray dq, dk;
  SemicrfArray dscores;  // zeroed, of the problem's dtype
};

struct SemicrfTrace {
  int64_t tracks, frames;
  const int32_t* links;
  const int32_t* start;    // [tracks]
  const int32_t* lengths;  // [tracks]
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
