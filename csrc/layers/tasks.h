// Dividing a call's work among torch's threads.
#pragma once

#include "../simd/threads.h"

namespace semicrf::SEMICRF_ISA {

struct Range {
  int64_t begin;
  int64_t end;

  int64_t size() const { return end - begin; }
};

// One of `shares` nearly equal parts of [0, count), which begin at multiples of `grain`.
inline Range share_of(int64_t count, int64_t share, int64_t shares, int64_t grain = 1) {
  const int64_t grains = ceil_div(count, grain);
  return {lesser(count, grains * share / shares * grain),
          lesser(count, grains * (share + 1) / shares * grain)};
}

// Calls work(worker, n) for each n under `count`. Each thread has a worker from make_worker().
template <class MakeWorker, class Work>
int for_each_task(const SemicrfContext& context, int64_t count, MakeWorker make_worker, Work work) {
  WorkQueue queue;
  return run_on_threads(context, lesser<int64_t>(context.threads, count), [&] {
    [[maybe_unused]] const DenormalsFlushed flushed;
    const auto worker = make_worker();
    for (int64_t n = queue.take(); n < count; n = queue.take()) work(worker, n);
  });
}

// Calls work(n), which needs no memory of its own, for each n under `count`.
template <class Work>
int for_each_task(const SemicrfContext& context, int64_t count, Work work) {
  return for_each_task(context, count, [] { return 0; }, [&](int, int64_t n) { work(n); });
}

// Calls work(share, shares) once for each thread.
template <class Work>
int for_each_share(const SemicrfContext& context, Work work) {
  return for_each_task(context, context.threads, [&](int64_t n) { work(n, context.threads); });
}

}  // namespace semicrf::SEMICRF_ISA
