// What each instruction set's build of the labelled-segment kernels provides.
#pragma once

#include "interface.h"

namespace semicrf {

struct SegmentKernels {
  int (*forward)(const SemicrfContext&, const SemicrfSegmentProblem&, const SemicrfSegmentState&,
                 int kind);
  int (*reverse)(const SemicrfContext&, const SemicrfSegmentProblem&, const SemicrfSegmentState&,
                 const SemicrfSegmentCounts&);
  int (*trace)(const SemicrfContext&, const SemicrfSegmentProblem&, const SemicrfSegmentState&,
               const double* uniform, int32_t* ends);
  int (*score)(const SemicrfContext&, const SemicrfSegmentProblem&, const int32_t* ends,
               double* scores);
};

// Namespaces of their own, since the shared headers keep a flag for each translation unit.
namespace segments_portable {
extern const SegmentKernels kSegmentKernels;
}
namespace segments_avx2 {
extern const SegmentKernels kSegmentKernels;
}
namespace segments_avx512 {
extern const SegmentKernels kSegmentKernels;
}

}  // namespace semicrf
