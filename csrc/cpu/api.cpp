// The CPU library's exports: each call goes to the build for the chosen instruction set.
#include <sys/mman.h>

#include "../common.h"
#include "kernels.h"

namespace {

const semicrf::Kernels& kernels([[maybe_unused]] const SemicrfContext* context) {
#ifdef SEMICRF_X86
  if (context->isa == SEMICRF_AVX512) return semicrf::avx512::kKernels;
  if (context->isa == SEMICRF_AVX2) return semicrf::avx2::kKernels;
#endif
  return semicrf::portable::kKernels;
}

}  // namespace

// The widest instruction set that this processor runs. It runs all narrower ones too.
SEMICRF_API int semicrf_best_isa() {
#ifdef SEMICRF_X86
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return SEMICRF_PORTABLE;
  const bool wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                    __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl");
  return wide ? SEMICRF_AVX512 : SEMICRF_AVX2;
#else
  return SEMICRF_PORTABLE;
#endif
}

// Asks for huge pages behind a fresh buffer: faulting in small ones costs more than filling them.
SEMICRF_API void semicrf_advise_huge_pages([[maybe_unused]] void* data,
                                           [[maybe_unused]] int64_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr uintptr_t kHugePage = 2 << 20;
  const uintptr_t address = reinterpret_cast<uintptr_t>(data);
  const uintptr_t begin = semicrf::ceil_div(address, kHugePage) * kHugePage;
  const uintptr_t end = (address + bytes) / kHugePage * kHugePage;
  if (begin < end) madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
#endif
}

int semicrf_log_sweep(const SemicrfContext* context, const SemicrfProblem* problem,
                      const SemicrfLogSweep* sweep) {
  return kernels(context).log_sweep(*context, *problem, *sweep);
}

int semicrf_max_sweep(const SemicrfContext* context, const SemicrfProblem* problem,
                      const SemicrfMaxSweep* sweep) {
  return kernels(context).max_sweep(*context, *problem, *sweep);
}

int semicrf_reverse_sweep(const SemicrfContext* context, const SemicrfProblem* problem,
                          const SemicrfReverseSweep* sweep) {
  return kernels(context).reverse_sweep(*context, *problem, *sweep);
}

int semicrf_trace(const SemicrfContext*, const SemicrfTrace* trace) {
  for (int64_t track = 0; track < trace->tracks; ++track) semicrf::trace_track(*trace, track);
  return SEMICRF_OK;
}

const char* semicrf_describe(int status) {
  return status == semicrf::kThreadPoolFailed ? "torch's thread pool reported an error"
                                              : "unknown status";
}
