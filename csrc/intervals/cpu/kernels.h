// What each instruction set's build of the kernels provides.
#pragma once

#include "../interface.h"

namespace semicrf {

struct Kernels {
  int (*log_sweep)(const SemicrfContext&, const SemicrfProblem&, const SemicrfLogSweep&);
  int (*max_sweep)(const SemicrfContext&, const SemicrfProblem&, const SemicrfMaxSweep&);
  int (*reverse_sweep)(const SemicrfContext&, const SemicrfProblem&, const SemicrfReverseSweep&);
};

namespace portable {
extern const Kernels kKernels;
}
namespace avx2 {
extern const Kernels kKernels;
}
namespace avx512 {
extern const Kernels kKernels;
}

}  // namespace semicrf
