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
constexpr unsigned kResident = 4;
// Other states are barrier sites.
constexpr int kRunning = -1, kAtWarp = -2, kDone = -3, kAsleep = -4;

struct Copy {
  void* to;
  const void* from;
  size_t bytes;
};

// ucontext starts a fibre. Later switches use the builtin jumps, which make no system call.
struct Fibre {
  std::unique_ptr<char[]> stack{new char[kStackBytes]};
  void* resume[5];
  bool started;
  int state;
  uint64_t offered;
  std::vector<Copy> copies;
  size_t committed;
};

struct Block {
  unsigned index, threads;
  std::vector<Fibre> fibres;
  std::vector<uint64_t> exchanged;
  std::vector<unsigned char> shared;
  bool done;
};

std::mutex one_grid_at_a_time;
Block slots[kResident], *block;
bool published;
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
  Fibre& fibre = block->fibres[threadIdx.x];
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
  Fibre& fibre = block->fibres[threadIdx.x = thread];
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
  const std::vector<Fibre>& fibres = block->fibres;
  for (const std::vector<unsigned> lanes = in_order(32, order);;) {
    for (unsigned lane : lanes) run_thread(first + lane);
    for (unsigned thread = first; thread < first + 32; ++thread) {
      if (fibres[thread].state != fibres[first].state) return kRunning;
      block->exchanged[thread] = fibres[thread].offered;
    }
    if (fibres[first].state != kAtWarp) return fibres[first].state;
  }
}

enum class Outcome { kMoved, kStuck, kFailed };

// Runs a block to its next barrier, unless a warp sleeps or publishes a result first.
Outcome run_phase(Block& own, const std::string& order) {
  block = &own;
  blockIdx.x = own.index;
  published = false;
  bool moved = false, asleep = false;
  for (unsigned warp : in_order(own.threads / 32, order)) {
    const int before = own.fibres[32 * warp].state;
    if (before != kRunning && before != kAsleep) continue;
    const int reached = run_warp(32 * warp, order);
    if (reached == kRunning) return Outcome::kFailed;
    asleep |= reached == kAsleep;
    moved |= reached != before;
    if (published) return Outcome::kMoved;
  }
  if (asleep) return moved ? Outcome::kMoved : Outcome::kStuck;
  const int state = own.fibres[0].state;
  for (unsigned thread = 0; thread < own.threads; ++thread) {
    if (std::exchange(own.fibres[thread].state, kRunning) != state) return Outcome::kFailed;
  }
  own.done = state == kDone;
  return Outcome::kMoved;
}

void admit(Block& slot, unsigned index, unsigned threads) {
  slot.index = index, slot.threads = threads, slot.done = false;
  slot.fibres.resize(std::max<size_t>(slot.fibres.size(), threads));
  slot.exchanged.resize(slot.fibres.size());
  std::vector<unsigned char>().swap(slot.shared);
  for (Fibre& fibre : slot.fibres) {
    fibre.started = false, fibre.state = kRunning, fibre.committed = 0;
    fibre.copies.clear();
  }
}

}  // namespace

// All bits set: NaN as any float, and -1 as an integer.
void* shared_memory(size_t bytes) {
  if (bytes > kSharedLimit) abort();
  if (block->shared.empty()) block->shared.assign(bytes, 0xff);
  return block->shared.data();
}

bool omits(int site) { return site == omitted; }

void wait_for_block(int site) {
  if (!omits(site)) yield(site);
}

void let_other_blocks_run() { published = true; }

const uint64_t* exchange(uint64_t value) {
  block->fibres[threadIdx.x].offered = value;
  yield(kAtWarp);
  return &block->exchanged[threadIdx.x / 32 * 32];
}

cudaError_t run_grid(unsigned blocks, unsigned threads, const std::function<void()>& thread) {
  if (!blocks || !threads || threads % 32 || threads > 1024) return cudaErrorInvalidConfiguration;
  const std::lock_guard<std::mutex> lock(one_grid_at_a_time);
  const char* setting = getenv("SEMICRF_SHIM_ORDER");
  const std::string order = setting ? setting : "forward";
  setting = getenv("SEMICRF_SHIM_OMIT");
  omitted = setting ? atoi(setting) : -1;
  body = &thread;
  generator.seed(0);
  std::vector<unsigned> waiting = in_order(blocks, order);
  std::vector<Block*> resident, free;  // the newest first
  for (unsigned n = 0; n < (order == "forward" ? 1 : kResident); ++n) free.push_back(&slots[n]);
  for (size_t next = 0; next < blocks || !resident.empty();) {
    Outcome outcome = Outcome::kStuck;
    if (next < blocks && !free.empty()) {
      resident.insert(resident.begin(), free.back());
      free.pop_back();
      admit(*resident[0], waiting[next++], threads);
    }
    for (size_t n = 0; n < resident.size() && outcome == Outcome::kStuck; ++n) {
      outcome = run_phase(*resident[n], order);
      if (resident[n]->done) {
        free.push_back(resident[n]);
        resident.erase(resident.begin() + n);
      }
    }
    if (outcome != Outcome::kMoved) return cudaErrorLaunchFailure;
  }
  return cudaSuccess;
}

}  // namespace shim

void __nanosleep(unsigned) { shim::yield(shim::kAsleep); }

void __pipeline_memcpy_async(void* to, const void* from, size_t bytes) {
  if ((reinterpret_cast<uintptr_t>(to) | reinterpret_cast<uintptr_t>(from)) % bytes) abort();
  memset(to, 0xff, bytes);
  shim::block->fibres[threadIdx.x].copies.push_back({to, from, bytes});
}

void __pipeline_commit() {
  shim::Fibre& fibre = shim::block->fibres[threadIdx.x];
  fibre.committed = fibre.copies.size();
}

void __pipeline_wait_prior(int) {
  shim::Fibre& fibre = shim::block->fibres[threadIdx.x];
  const auto end = fibre.copies.begin() + std::exchange(fibre.committed, 0);
  std::for_each(fibre.copies.begin(), end, [](shim::Copy c) { memcpy(c.to, c.from, c.bytes); });
  fibre.copies.erase(fibre.copies.begin(), end);
}
