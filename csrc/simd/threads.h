// Running work on torch's thread pool.
#pragma once

#include "processor.h"
#include "storage.h"

namespace semicrf::SEMICRF_ISA {

// Hands out 0, 1, 2, ... to whichever thread is free. A thread without memory finds it empty.
class WorkQueue {
 public:
  int64_t take() {
    return is_out_of_memory ? INT64_MAX : __atomic_fetch_add(&next_, 1, __ATOMIC_RELAXED);
  }

 private:
  int64_t next_ = 0;
};

// Lets the steps of one stage run in order. The queue has the same order, so the step waited
// for is always in the hands of a running thread.
class Turns {
 public:
  bool is_due(int64_t step) const { return __atomic_load_n(&done_, __ATOMIC_ACQUIRE) >= step; }

  template <class Stage>
  void take(int64_t step, Stage stage) {
    while (!is_due(step)) os::yield_thread();
    stage();
    __atomic_store_n(&done_, step + 1, __ATOMIC_RELEASE);
  }

 private:
  int64_t done_ = 0;
};

// Denormal gradients would slow Intel's processors down a hundredfold.
class DenormalsFlushed {
#ifdef __SSE2__
 public:
  DenormalsFlushed() { _mm_setcsr(before_ | kFlushInputsAndResults); }
  ~DenormalsFlushed() { _mm_setcsr(before_); }

 private:
  static constexpr unsigned kFlushInputsAndResults = 0x8040;
  const unsigned before_ = _mm_getcsr();
#endif
};

// Runs work() once on each of `threads` threads. It must allocate before it takes any work.
template <class Work>
int run_on_threads(const SemicrfContext& context, int64_t threads, Work work) {
  if (is_out_of_memory) return SEMICRF_OUT_OF_MEMORY;  // for a buffer that the threads would share
  struct State {
    Work& work;
    int status;
  } state{work, SEMICRF_OK};
  const SemicrfTask task = [](int64_t, int64_t, void* erased) {
    State& state = *static_cast<State*>(erased);
    is_out_of_memory = false;
    state.work();
    if (is_out_of_memory) __atomic_store_n(&state.status, SEMICRF_OUT_OF_MEMORY, __ATOMIC_RELAXED);
  };
  if (threads <= 1) {
    task(0, 1, &state);
  } else if (context.parallel_for(0, threads, 1, task, &state)) {
    return kThreadPoolFailed;
  }
  return state.status;
}

}  // namespace semicrf::SEMICRF_ISA
