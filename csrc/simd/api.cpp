// The exports that belong to no one kernel: what this processor runs, and how the library was
// built.
#ifdef SEMICRF_X86
#include <cpuid.h>
#endif

#include "processor.h"

namespace semicrf {

#ifdef SEMICRF_X86
// __builtin_cpu_supports would do, but it needs GCC's runtime, and says no to everything without.
Processor detect_processor() {
  Processor found;
  unsigned eax, ebx, ecx, edx;
  if (!__get_cpuid(1, &eax, &ebx, &ecx, &edx)) return found;
  if (!(ecx & bit_OSXSAVE) || !(ecx & bit_FMA)) return found;

  // The system also has to save the wide registers when it switches threads.
  constexpr unsigned kAvxRegisters = 0x06;
  constexpr unsigned kAvx512Registers = 0xe6;
  unsigned saved;
  __asm__("xgetbv" : "=a"(saved), "=d"(edx) : "c"(0));
  if ((saved & kAvxRegisters) != kAvxRegisters) return found;

  unsigned last_subleaf;
  if (!__get_cpuid_count(7, 0, &last_subleaf, &ebx, &ecx, &edx)) return found;
  if (!(ebx & bit_AVX2)) return found;
  constexpr unsigned kAvx512 = bit_AVX512F | bit_AVX512DQ | bit_AVX512BW | bit_AVX512VL;
  const bool is_wide = (ebx & kAvx512) == kAvx512 && (saved & kAvx512Registers) == kAvx512Registers;
  found.isa = is_wide ? SEMICRF_AVX512 : SEMICRF_AVX2;

  constexpr unsigned kAvx512Vnni = 1 << 11;
  found.has_avx512_vnni = is_wide && (ecx & kAvx512Vnni);
  if (last_subleaf >= 1) {
    constexpr unsigned kAvxVnni = 1 << 4;
    __cpuid_count(7, 1, eax, ebx, ecx, edx);
    found.has_avx_vnni = eax & kAvxVnni;
  }
  return found;
}
#else
Processor detect_processor() { return {}; }
#endif

}  // namespace semicrf

SEMICRF_API int semicrf_best_isa() { return semicrf::detect_processor().isa; }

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

const char* semicrf_describe(int status) {
  return status == semicrf::kThreadPoolFailed ? "torch's thread pool reported an error"
                                              : "unknown status";
}
