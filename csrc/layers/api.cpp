// This folder's exports: which builds this processor runs, and the call of one.
#include "../simd/processor.h"
#include "kernels.h"

namespace {

struct Build {
  int (*linear)(const SemicrfContext&, const SemicrfInt8Linear&);
  int (*attention)(const SemicrfContext&, const SemicrfInt8Attention&);
};

// Those that this processor cannot run stay null.
const struct Builds {
  Build at[SEMICRF_INT8_AVX512_VNNI + 1] = {};

  Builds() {
    using namespace semicrf;
    [[maybe_unused]] const Processor processor = detect_processor();
    at[SEMICRF_INT8_PORTABLE] = {int8_portable::linear, int8_portable::attention};
#ifdef SEMICRF_X86
    if (processor.isa >= SEMICRF_AVX2) {
      at[SEMICRF_INT8_AVX2] = {int8_avx2::linear, int8_avx2::attention};
    }
    if (processor.isa >= SEMICRF_AVX512) {
      at[SEMICRF_INT8_AVX512] = {int8_avx512::linear, int8_avx512::attention};
    }
    if (processor.has_avx512_vnni) {
      at[SEMICRF_INT8_AVX512_VNNI] = {int8_avx512_vnni::linear, int8_avx512_vnni::attention};
    }
#ifdef SEMICRF_HAS_AVX_VNNI
    if (processor.has_avx_vnni) {
      at[SEMICRF_INT8_AVX_VNNI] = {int8_avx_vnni::linear, int8_avx_vnni::attention};
    }
#endif
#elif defined(__aarch64__)
    if (processor.has_arm_dot_products) {
      at[SEMICRF_INT8_ARM_DOT] = {int8_arm_dot::linear, int8_arm_dot::attention};
    }
#endif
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
