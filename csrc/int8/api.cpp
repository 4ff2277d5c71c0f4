// The 8-bit linear layer's exports: which builds this processor runs, and the call of one.
#ifdef SEMICRF_X86
#include <cpuid.h>
#endif

#include "kernels.h"

SEMICRF_API int semicrf_best_isa();

namespace {

using Linear = int (*)(const SemicrfContext&, const SemicrfInt8Linear&);

// Null if this processor cannot run it.
Linear find(int32_t build) {
  using namespace semicrf;
#ifdef SEMICRF_X86
  const int isa = semicrf_best_isa();
  unsigned leaves = 0, ebx = 0, ecx = 0, edx = 0;
  if (isa >= SEMICRF_AVX2) __cpuid_count(7, 0, leaves, ebx, ecx, edx);
  if (build == SEMICRF_INT8_AVX2 && isa >= SEMICRF_AVX2) return int8_avx2::linear;
  if (build == SEMICRF_INT8_AVX512 && isa >= SEMICRF_AVX512) return int8_avx512::linear;
  constexpr unsigned kAvx512Vnni = 1 << 11;
  if (build == SEMICRF_INT8_AVX512_VNNI && isa >= SEMICRF_AVX512 && (ecx & kAvx512Vnni)) {
    return int8_avx512_vnni::linear;
  }
#ifdef SEMICRF_HAS_AVX_VNNI
  constexpr unsigned kAvxVnni = 1 << 4;
  unsigned eax = 0;
  if (leaves >= 1) __cpuid_count(7, 1, eax, ebx, ecx, edx);
  if (build == SEMICRF_INT8_AVX_VNNI && (eax & kAvxVnni)) return int8_avx_vnni::linear;
#endif
#elif defined(__aarch64__)
  if (build == SEMICRF_INT8_ARM_DOT && os::has_arm_dot_products()) return int8_arm_dot::linear;
#endif
  return build == SEMICRF_INT8_PORTABLE ? int8_portable::linear : nullptr;
}

// Found once, since cpuid is slow in a virtual machine.
const struct Builds {
  Linear linear[SEMICRF_INT8_AVX512_VNNI + 1];

  Builds() {
    for (int build = 0; build <= SEMICRF_INT8_AVX512_VNNI; ++build) linear[build] = find(build);
  }
} kBuilds;

}  // namespace

int semicrf_int8_runs(int32_t build) { return kBuilds.linear[build] != nullptr; }

int semicrf_int8_linear(const SemicrfContext* context, const SemicrfInt8Linear* layer) {
  return kBuilds.linear[layer->build](*context, *layer);
}
