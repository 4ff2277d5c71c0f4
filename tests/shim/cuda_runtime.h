// Enough of CUDA to run csrc/cuda on the host.
//
// Each thread of a block is a fibre. A warp runs until all its lanes wait at __syncthreads, so it
// gets as far ahead of the other warps as the barriers allow; within it, a lane runs until its
// next shuffle. SEMICRF_SHIM_ORDER is "forward", "reverse" or "shuffled". Threads that disagree on
// a barrier fail the launch. SEMICRF_SHIM_OMIT takes out the barrier of that number.
#pragma once

#include <stdint.h>
#include <string.h>

#include <functional>
#include <utility>

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define SEMICRF_SHARED(Layout, name) \
  Layout& name = *static_cast<Layout*>(shim::shared_memory(sizeof(Layout)))

enum cudaError_t { cudaSuccess, cudaErrorInvalidConfiguration, cudaErrorLaunchFailure };
using cudaStream_t = void*;

struct dim3 {
  unsigned x;
  explicit dim3(unsigned x = 0) : x(x) {}
};

extern dim3 threadIdx, blockIdx;

namespace shim {

void* shared_memory(size_t bytes);
void wait_for_block(int site);
void wait_for_warp(int site);
// Waits for the whole warp, and returns the value of each of its lanes.
const uint64_t* exchange(uint64_t value);
cudaError_t run_grid(unsigned blocks, unsigned threads, const std::function<void()>& thread);

template <class... Arguments, size_t... kIndex>
void call(void (*kernel)(Arguments...), void** arguments, std::index_sequence<kIndex...>) {
  kernel(*static_cast<Arguments*>(arguments[kIndex])...);
}

}  // namespace shim

#define __syncthreads() shim::wait_for_block(__COUNTER__)
#define __syncwarp() shim::wait_for_warp(__COUNTER__)

inline int __ffs(unsigned bits) { return __builtin_ffs(bits); }

template <class T>
T __shfl_sync(unsigned, T value, int source) {
  uint64_t bits = 0;
  memcpy(&bits, &value, sizeof value);
  memcpy(&value, &shim::exchange(bits)[source % 32], sizeof value);
  return value;
}

template <class T>
T __shfl_xor_sync(unsigned mask, T value, int gap) {
  return __shfl_sync(mask, value, threadIdx.x % 32 ^ gap);
}

template <class T>
T __shfl_up_sync(unsigned mask, T value, int gap) {
  const int lane = threadIdx.x % 32;
  return __shfl_sync(mask, value, lane >= gap ? lane - gap : lane);
}

inline bool __any_sync(unsigned, bool vote) {
  const uint64_t* votes = shim::exchange(vote);
  for (int lane = 0; lane < 32; ++lane) vote |= votes[lane];
  return vote;
}

inline cudaError_t cudaSetDevice(int) { return cudaSuccess; }

inline const char* cudaGetErrorString(cudaError_t error) {
  return error == cudaErrorLaunchFailure ? "threads disagree on a barrier" : "bad configuration";
}

template <class... Arguments>
cudaError_t cudaLaunchKernel(void (*kernel)(Arguments...), dim3 grid, dim3 block, void** arguments,
                             size_t, cudaStream_t) {
  return shim::run_grid(grid.x, block.x, [&] {
    shim::call(kernel, arguments, std::index_sequence_for<Arguments...>{});
  });
}
