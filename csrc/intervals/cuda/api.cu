// The CUDA library's exports. They launch on the caller's stream, and allocate nothing.
#include <type_traits>

#include "dense.cuh"
#include "gradients.cuh"
#include "inner_product.cuh"
#include "log_sweep.cuh"
#include "max_sweep.cuh"

namespace semicrf::gpu {
namespace {

template <class... Arguments>
int launch(const SemicrfContext& context, void (*kernel)(Arguments...), int64_t blocks, int threads,
           Arguments... arguments) {
  if (blocks > INT32_MAX) return cudaErrorInvalidConfiguration;
  if (const cudaError_t error = cudaSetDevice(context.device)) return error;
  void* pointers[] = {&arguments...};
  return cudaLaunchKernel(kernel, dim3(unsigned(blocks)), dim3(threads), pointers, 0,
                          static_cast<cudaStream_t>(context.stream));
}

template <class Source>
int64_t count_blocks(const SemicrfProblem& problem) {
  return problem.tracks * ceil_div<int64_t>(problem.frames, Source::kSide);
}

template <class Source, template <class> class Pass, class Arguments>
int run_sweep(const SemicrfContext& context, const SemicrfProblem& problem,
              const Arguments& arguments) {
  return launch(context, sweep<Source, Pass<typename Source::Real>>, count_blocks<Source>(problem),
                kThreads, problem, arguments, Counters{context.counters});
}

template <class Source>
int run(const SemicrfContext& context, const SemicrfProblem& problem, const SemicrfLogSweep& log) {
  return run_sweep<Source, LogPass>(context, problem, log);
}

template <class Source>
int run(const SemicrfContext& context, const SemicrfProblem& problem, const SemicrfMaxSweep& max) {
  return run_sweep<Source, MaxPass>(context, problem, max);
}

template <class Source>
int run(const SemicrfContext& context, const SemicrfProblem& problem,
        const SemicrfReverseSweep& reverse) {
  const int64_t blocks = count_blocks<Source>(problem);
  if (const int status = run_sweep<Source, ReversePass>(context, problem, reverse)) return status;
  const int status = launch(context, finish_frames<typename Source::Real>, blocks, Source::kSide,
                            problem, reverse, Counters{context.counters});
  if (status || !(reverse.dq.data || reverse.dscores.data || reverse.duration)) return status;
  const int64_t shares = Source::kSides * Source::slabs(problem);
  return launch(context, gradients<Source>, blocks * shares, kThreads, problem, reverse);
}

template <class Sweep>
int dispatch(const SemicrfContext& context, const SemicrfProblem& problem, const Sweep& sweep) {
  return with_dtype<__nv_bfloat16, __half>(problem.dtype, [&](auto stored) {
    using Stored = decltype(stored);
    using Real = std::conditional_t<sizeof(Stored) == 8, double, float>;
    return problem.scores.data ? run<Dense<Stored, Real>>(context, problem, sweep)
                               : run<InnerProduct<Stored, Real>>(context, problem, sweep);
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
  const int64_t blocks = ceil_div<int64_t>(trace->tracks, gpu::kWarp);
  return gpu::launch(*context, gpu::trace, blocks, gpu::kWarp, *trace);
}

const char* semicrf_describe(int status) {
  return cudaGetErrorString(static_cast<cudaError_t>(status));
}

// The version of CUDA that built this library or, with `of_driver`, the newest that the driver
// runs: 1000 * major + 10 * minor, or 0 without a driver.
SEMICRF_API int semicrf_cuda_version(int of_driver) {
  int version = CUDART_VERSION;
  if (of_driver && cudaDriverGetVersion(&version)) return 0;
  return version;
}
