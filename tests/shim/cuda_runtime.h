// Enough of CUDA to run csrc/cuda on the host.
//
// Each thread of a block is a fibre. A warp runs until all its lanes wait at __syncthreads, so it
// gets as far ahead of the other warps as the barriers allow; within it, a lane runs until its
// next shuffle. SEMICRF_SHIM_ORDER is "forward", "reverse" or "shuffled". In the last two, several
// blocks are resident and the newest runs first, so it gets as far ahead as its waits allow. An
// asynchronous copy poisons its target, and completes only at its wait. Threads that disagree on a
// barrier, or blocks that all wait, fail the launch. SEMICRF_SHIM_OMIT takes out the barrier or
// wait of that number.
#pragma once

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include <functional>
#include <utility>

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __grid_constant__
#define CUDART_VERSION 13000
#define SEMICRF_WAIT(statement) (shim::omits(__COUNTER__) ? void() : statement)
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
bool omits(int site);
void wait_for_block(int site);
void let_other_blocks_run();
// Waits for the whole warp, and returns the value of each of its lanes.
const uint64_t* exchange(uint64_t value);
cudaError_t run_grid(unsigned blocks, unsigned threads, const std::function<void()>& thread);

template <class... Arguments, size_t... kIndex>
void call(void (*kernel)(Arguments...), void** arguments, std::index_sequence<kIndex...>) {
  kernel(*static_cast<Arguments*>(arguments[kIndex])...);
}

}  // namespace shim

#define __syncthreads() shim::wait_for_block(__COUNTER__)

void __nanosleep(unsigned);
void __pipeline_memcpy_async(void* to, const void* from, size_t bytes);
void __pipeline_commit();
void __pipeline_wait_prior(int);

inline unsigned long long atomicAdd(unsigned long long* address, unsigned long long value) {
  return std::exchange(*address, *address + value);
}

inline int64_t load_acquire(const int64_t* address) { return *address; }

inline void store_release(int64_t* address, int64_t value) {
  *address = value;
  shim::let_other_blocks_run();
}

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

inline cudaError_t cudaDriverGetVersion(int* version) {
  const char* setting = getenv("SEMICRF_SHIM_DRIVER");
  *version = setting ? atoi(setting) : CUDART_VERSION;
  return cudaSuccess;
}

inline cudaError_t cudaSetDevice(int) { return cudaSuccess; }

inline const char* cudaGetErrorString(cudaError_t error) {
  return error == cudaErrorLaunchFailure ? "the threads are deadlocked" : "bad configuration";
}

template <class... Arguments>
cudaError_t cudaLaunchKernel(void (*kernel)(Arguments...), dim3 grid, dim3 block, void** arguments,
                             size_t, cudaStream_t) {
  return shim::run_grid(grid.x, block.x, [&] {
    shim::call(kernel, arguments, std::index_sequence_for<Arguments...>{});
  });
}
