// All that differs between operating systems in the native code.
#pragma once

#include <stdint.h>
#include <stdlib.h>

#ifdef _WIN32
#include <malloc.h>
#define SEMICRF_API extern "C" __declspec(dllexport)
// Declared here, since windows.h defines common words as macros.
extern "C" __declspec(dllimport) int __stdcall SwitchToThread(void);
#else
#include <sched.h>
#include <sys/mman.h>
#define SEMICRF_API extern "C" __attribute__((visibility("default")))
#endif

// Static, so that no copy compiled for one instruction set can serve another.
namespace semicrf::os {

constexpr size_t kCacheLine = 64;

// Aligned to a cache line; null if there is no memory.
static inline void* allocate(size_t bytes) {
#ifdef _WIN32
  return _aligned_malloc(bytes, kCacheLine);
#else
  void* data = nullptr;
  return posix_memalign(&data, kCacheLine, bytes) ? nullptr : data;
#endif
}

static inline void release(void* data) {
#ifdef _WIN32
  _aligned_free(data);
#else
  free(data);
#endif
}

static inline void yield_thread() {
#ifdef _WIN32
  SwitchToThread();
#else
  sched_yield();
#endif
}

// Only Linux takes this advice.
static inline void advise_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr uintptr_t kHugePage = 2 << 20;
  const uintptr_t address = reinterpret_cast<uintptr_t>(data);
  const uintptr_t begin = (address + kHugePage - 1) / kHugePage * kHugePage;
  const uintptr_t end = (address + bytes) / kHugePage * kHugePage;
  if (begin < end) madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
#endif
}

}  // namespace semicrf::os
