// What this processor runs, and the choice among a kernel's builds.
#pragma once

#include "../semicrf.h"

// The one of three builds that is for `isa`. Only x86 has the second and the third.
#ifdef SEMICRF_X86
#define SEMICRF_BUILD_FOR(isa, portable, avx2, avx512) \
  ((isa) == SEMICRF_AVX512 ? (avx512) : (isa) == SEMICRF_AVX2 ? (avx2) : (portable))
#else
#define SEMICRF_BUILD_FOR(isa, portable, avx2, avx512) (portable)
#endif

namespace semicrf {

constexpr int kThreadPoolFailed = 1;  // the CPU library's own status

struct Processor {
  int isa = SEMICRF_PORTABLE;  // the widest instruction set. It runs all narrower ones too
  bool has_avx_vnni = false;
  bool has_avx512_vnni = false;
};

// Keep the result: cpuid is slow in a virtual machine.
Processor detect_processor();

}  // namespace semicrf
