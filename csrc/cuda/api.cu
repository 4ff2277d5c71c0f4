// The CUDA library's exports. Each is one launch on the caller's stream, and allocates nothing.
#include <type_traits>

#include "dense.cuh"
#include "inner_product.cuh"
#include "log_sweep.cuh"
#include "max_sweep.cuh"
#include "reverse_sweep.cuh"

namespace semicrf::gpu {
namespace {

template <class... Arguments>
int launch(const SemicrfContext& context, void (*kernel)(Arguments...), int64_t blocks, int threads,
           Arguments... arguments) {
  if (const cudaError_t error = cudaSetDevice(context.device)) return error;
  void* pointers[] = {&arguments...};
  return cudaLaunchKernel(kernel, dim3(unsigned(blocks)), dim3(threads), pointers, 0,
                          static_cast<cudaStream_t>(context.stream));
}

template <class Source>
auto kernel_for(const SemicrfLogSweep&) {
  return log_sweep<Source>;
}

template <class Source>
auto kernel_for(const SemicrfMaxSweep&) {
  return max_sweep<Source>;
}

template <class Source>
auto kernel_for(const SemicrfReverseSweep&) {
  return reverse_sweep<Source>;
}

template <class Source, class Sweep>
int launch_sweep(const SemicrfContext& context, const SemicrfProblem& problem, const Sweep& sweep) {
  const int64_t blocks = ceil_div<int64_t>(problem.tracks, Seat<Source>::kTracks);
  return launch(context, kernel_for<Source>(sweep), blocks, Source::kWarps * kTile, problem, sweep);
}

template <class Sweep>
int dispatch(const SemicrfContext& context, const SemicrfProblem& problem, const Sweep& sweep) {
  return with_dtype<__nv_bfloat16, __half>(problem.dtype, [&](auto stored) {
    using Stored = decltype(stored);
    using Real = std::conditional_t<sizeof(Stored) == 8, double, float>;
    return problem.scores.data ? launch_sweep<Dense<Stored, Real>>(context, problem, sweep)
                               : launch_sweep<InnerProduct<Stored, Real>>(context, problem, sweep);
  });
}

}  // namespace
}  // namespace semicrf::gpu

using namespace semicrf;

int semicrf_log_sweep(const SemicrfContext* context, const SemicrfProblem* problem,
                      const SemicrfLogSweep* sweep) {
  return gpu::dispatch(*context, *problem, *sweep);
}

int semicrf_max_sweep(const SemicrfContext* context, const SemicrfProblem* problem,
                      const SemicrfMaxSweep* sweep) {
  return gpu::dispatch(*context, *problem, *sweep);
}

int semicrf_reverse_sweep(const SemicrfContext* context, const SemicrfProblem* problem,
                          const SemicrfReverseSweep* sweep) {
  return gpu::dispatch(*context, *problem, *sweep);
}

int semicrf_trace(const SemicrfContext* context, const SemicrfTrace* trace) {
  const int64_t blocks = ceil_div<int64_t>(trace->tracks, gpu::kTraceThreads);
  return gpu::launch(*context, gpu::trace, blocks, gpu::kTraceThreads, *trace);
}

const char* semicrf_describe(int status) {
  return cudaGetErrorString(static_cast<cudaError_t>(status));
}
