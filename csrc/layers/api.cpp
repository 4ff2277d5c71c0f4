// This folder's exports: which builds this processor runs, and the call of one.
#ifdef SEMICRF_X86
#include <cpuid.h>
#endif

#include "kernels.h"

SEMICRF_API int semicrf_best_isa();

namespace {

struct Build {
  int (*linear)(const SemicrfContext&, const SemicrfInt8Linear&);
  int (*attention)(const SemicrfContext&, const SemicrfInt8Attention&);
};

// Nulls if this processor cannot run it.
Build find(int32_t build) {
  using namespace semicrf;
#ifdef SEMICRF_X86
  const int isa = semicrf_best_isa();
  unsigned leaves = 0, ebx = 0, ecx = 0, edx = 0;
  if (isa >= SEMICRF_AVX2) __cpuid_count(7, 0, leaves, ebx, ecx, edx);
  if (build == SEMICRF_INT8_AVX2 && isa >= SEMICRF_AVX2)
    return {int8_avx2::linear, int8_avx2::attention};
  if (build == SEMICRF_INT8_AVX512 && isa >= SEMICRF_AVX512)
    return {int8_avx512::linear, int8_avx512::attention};
  constexpr unsigned kAvx512Vnni = 1 << 11;
  if (build == SEMICRF_INT8_AVX512_VNNI && isa >= SEMICRF_AVX512 && (ecx & kAvx512Vnni)) {
    return {int8_avx512_vnni::linear, int8_avx512_vnni::attention};
  }
#ifdef SEMICRF_HAS_AVX_VNNI
  constexpr unsigned kAvxVnni = 1 << 4;
  unsigned eax = 0;
  if (leaves >= 1) __cpuid_count(7, 1, eax, ebx, ecx, edx);
  if (build == SEMICRF_INT8_AVX_VNNI && (eax & kAvxVnni))
    return {int8_avx_vnni::linear, int8_avx_vnni::attention};
#endif
#elif defined(__aarch64__)
  if (build == SEMICRF_INT8_ARM_DOT && os::has_arm_dot_products())
    return {int8_arm_dot::linear, int8_arm_dot::attention};
#endif
  if (build == SEMICRF_INT8_PORTABLE) return {int8_portable::linear, int8_portable::attention};
  return {};
}

// Found once, since cpuid is slow in a virtual machine.
const struct Builds {
  Build at[SEMICRF_INT8_AVX512_VNNI + 1];

  Builds() {
    for (int build = 0; build <= SEMICRF_INT8_AVX512_VNNI; ++build) at[build] = find(build);
  }
} kBuilds;

}  // namespace

int semicrf_int8_runs(int32_t build) { return kBuilds.at[build].linear != nullptr; }

int semicrf_int8_linear(const SemicrfContext* context, const SemicrfInt8Linear* layer) {
  return kBuilds.at[layer->build].linear(*context, *layer);
}

int semicrf_int8_attention(const SemicrfContext* context, const SemicrfInt8Attention* call) {
  return kBuilds.at[call->build].attention(*context, *call);
}
