// What the C interfaces of all kernels share. Each op's own is the interface.h in its folder.
//
// Python validates every size, dtype and stride first. semicrf_kernels/common/library.py mirrors
// these structs. "Real" is double for SEMICRF_FLOAT64 and float otherwise.
#pragma once

#include <stdint.h>

#include "system.h"

enum { SEMICRF_FLOAT32, SEMICRF_FLOAT64, SEMICRF_BFLOAT16, SEMICRF_FLOAT16 };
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

SEMICRF_API const char* semicrf_describe(int status);
