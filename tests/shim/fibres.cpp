// The scheduler behind cuda_runtime.h.
#include <stdlib.h>
#include <ucontext.h>

#include <algorithm>
#include <memory>
#include <mutex>
#include <numeric>
#include <random>
#include <string>
#include <vector>

#include "cuda_runtime.h"

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#include <sanitizer/common_interface_defs.h>
#else
#define __sanitizer_start_switch_fiber(...)
#define __sanitizer_finish_switch_fiber(...)
#define __asan_unpoison_memory_region(...)
#endif

dim3 threadIdx, blockIdx;

namespace shim {
namespace {

constexpr size_t kStackBytes = 64 << 10, kSharedLimit = 48 << 10;
constexpr int kRunning = -1, kAtWarp = -2, kDone = -3;  // other states are barrier sites

// ucontext starts a fibre. Later switches use the builtin jumps, which make no system call.
struct Fibre {
  std::unique_ptr<char[]> stack{new char[kStackBytes]};
  void* resume[5];
  bool started;
  int state;
  uint64_t offered;
};

std::mutex one_grid_at_a_time;
std::vector<Fibre> fibres;
std::vector<uint64_t> exchanged;
std::vector<unsigned char> shared;
const std::function<void()>* body;
void* scheduler[5];
[[maybe_unused]] const void* scheduler_stack;
[[maybe_unused]] size_t scheduler_stack_bytes;
std::mt19937 generator;
int omitted;

[[noreturn]] __attribute__((noinline, no_sanitize_address)) void jump(void** to) {
  __builtin_longjmp(to, 1);
}

__attribute__((noinline, no_sanitize_address)) void yield(int state) {
  Fibre& fibre = fibres[threadIdx.x];
  fibre.state = state;
  __sanitizer_start_switch_fiber(nullptr, scheduler_stack, scheduler_stack_bytes);
  if (!__builtin_setjmp(fibre.resume)) jump(scheduler);
  __sanitizer_finish_switch_fiber(nullptr, &scheduler_stack, &scheduler_stack_bytes);
}

void enter() {
  __sanitizer_finish_switch_fiber(nullptr, &scheduler_stack, &scheduler_stack_bytes);
  (*body)();
  yield(kDone);
}

__attribute__((noinline, no_sanitize_address)) void start(Fibre& fibre) {
  static ucontext_t context;
  __asan_unpoison_memory_region(fibre.stack.get(), kStackBytes);
  fibre.started = true;
  getcontext(&context);
  context.uc_stack = {fibre.stack.get(), 0, kStackBytes};
  makecontext(&context, enter, 0);
  setcontext(&context);
}

__attribute__((noinline, no_sanitize_address)) void run_thread(unsigned thread) {
  Fibre& fibre = fibres[threadIdx.x = thread];
  __sanitizer_start_switch_fiber(nullptr, fibre.stack.get(), kStackBytes);
  if (!__builtin_setjmp(scheduler)) {
    if (!fibre.started) start(fibre);
    jump(fibre.resume);
  }
  __sanitizer_finish_switch_fiber(nullptr, nullptr, nullptr);
}

std::vector<unsigned> in_order(unsigned count, const std::string& order) {
  std::vector<unsigned> indices(count);
  std::iota(indices.begin(), indices.end(), 0);
  if (order == "reverse") std::reverse(indices.begin(), indices.end());
  if (order == "shuffled") std::shuffle(indices.begin(), indices.end(), generator);
  return indices;
}

// Returns where the warp's lanes wait, or kRunning if they disagree.
int run_warp(unsigned first, const std::string& order) {
  for (const std::vector<unsigned> lanes = in_order(32, order);;) {
    for (unsigned lane : lanes) run_thread(first + lane);
    for (unsigned thread = first; thread < first + 32; ++thread) {
      if (fibres[thread].state != fibres[first].state) return kRunning;
      exchanged[thread] = fibres[thread].offered;
    }
    if (fibres[first].state != kAtWarp) return fibres[first].state;
  }
}

bool run_block(unsigned threads, const std::string& order) {
  std::vector<unsigned char>().swap(shared);
  for (Fibre& fibre : fibres) fibre.started = false;
  for (int state = kRunning; state != kDone;) {
    state = kRunning;
    for (unsigned warp : in_order(threads / 32, order)) {
      const int reached = run_warp(32 * warp, order);
      if (reached == kRunning || (state != kRunning && reached != state)) return false;
      state = reached;
    }
  }
  return true;
}

}  // namespace

// All bits set: NaN as any float, and -1 as an integer.
void* shared_memory(size_t bytes) {
  if (bytes > kSharedLimit) abort();
  if (shared.empty()) shared.assign(bytes, 0xff);
  return shared.data();
}

void wait_for_block(int site) {
  if (site != omitted) yield(site);
}

void wait_for_warp(int site) {
  if (site != omitted) exchange(0);
}

const uint64_t* exchange(uint64_t value) {
  fibres[threadIdx.x].offered = value;
  yield(kAtWarp);
  return &exchanged[threadIdx.x / 32 * 32];
}

cudaError_t run_grid(unsigned blocks, unsigned threads, const std::function<void()>& thread) {
  if (!blocks || !threads || threads % 32 || threads > 1024) return cudaErrorInvalidConfiguration;
  const std::lock_guard<std::mutex> lock(one_grid_at_a_time);
  const char* setting = getenv("SEMICRF_SHIM_ORDER");
  const std::string order = setting ? setting : "forward";
  setting = getenv("SEMICRF_SHIM_OMIT");
  omitted = setting ? atoi(setting) : -1;
  fibres.resize(std::max<size_t>(fibres.size(), threads));
  exchanged.resize(fibres.size());
  body = &thread;
  generator.seed(0);
  for (unsigned block : in_order(blocks, order)) {
    blockIdx.x = block;
    if (!run_block(threads, order)) return cudaErrorLaunchFailure;
  }
  return cudaSuccess;
}

}  // namespace shim
