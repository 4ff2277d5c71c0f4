// The CPU library's exports: each call goes to the build for the chosen instruction set.
#ifdef SEMICRF_X86
#include <cpuid.h>
#endif

#include "../../simd/scalar.h"
#include "kernels.h"

namespace {

const semicrf::Kernels& kernels([[maybe_unused]] const SemicrfContext* context) {
#ifdef SEMICRF_X86
  if (context->isa == SEMICRF_AVX512) return semicrf::avx512::kKernels;
  if (context->isa == SEMICRF_AVX2) return semicrf::avx2::kKernels;
#endif
  return semicrf::portable::kKernels;
}

#ifdef SEMICRF_X86
// __builtin_cpu_supports would do, but it needs GCC's runtime, and says no to everything without.
int best_x86_isa() {
  unsigned eax, ebx, ecx, edx;
  if (!__get_cpuid(1, &eax, &ebx, &ecx, &edx)) return SEMICRF_PORTABLE;
  if (!(ecx & bit_OSXSAVE) || !(ecx & bit_FMA)) return SEMICRF_PORTABLE;
  // The system also has to save the wide registers when it switches threads.
  constexpr unsigned kAvxRegisters = 0x06, kAvx512Registers = 0xe6;
  unsigned saved;
  __asm__("xgetbv" : "=a"(saved), "=d"(edx) : "c"(0));
  if ((saved & kAvxRegisters) != kAvxRegisters) return SEMICRF_PORTABLE;
  if (!__get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx)) return SEMICRF_PORTABLE;
  if (!(ebx & bit_AVX2)) return SEMICRF_PORTABLE;
  constexpr unsigned kAvx512 = bit_AVX512F | bit_AVX512DQ | bit_AVX512BW | bit_AVX512VL;
  const bool is_wide = (ebx & kAvx512) == kAvx512 && (saved & kAvx512Registers) == kAvx512Registers;
  return is_wide ? SEMICRF_AVX512 : SEMICRF_AVX2;
}
#endif

}  // namespace

// The widest instruction set that this processor runs. It runs all narrower ones too.
SEMICRF_API int semicrf_best_isa() {
#ifdef SEMICRF_X86
  return best_x86_isa();
#else
  return SEMICRF_PORTABLE;
#endif
}

SEMICRF_API const char* semicrf_compiler() {
#ifdef __clang__
  return "Clang " __clang_version__;
#else
  return "GCC " __VERSION__;
#endif
}

// Asks for huge pages behind a fresh buffer: faulting in small ones costs more than filling them.
SEMICRF_API void semicrf_advise_huge_pages(void* data, int64_t bytes) {
  semicrf::os::advise_huge_pages(data, bytes);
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
