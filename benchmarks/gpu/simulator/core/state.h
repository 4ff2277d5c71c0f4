// The state of warps and blocks.
#pragma once

#include <deque>
#include <map>
#include <memory>
#include <string>
#include <tuple>
#include <vector>

#include "program.h"

namespace ptx {

constexpr int kLanes = 32;
using Mask = uint32_t;  // a bit for each lane
constexpr Mask kAllLanes = ~Mask{0};

inline bool has(Mask mask, int lane) { return mask >> lane & 1; }
inline Mask only(int lane) { return Mask{1} << lane; }
inline int first_lane(Mask mask) { return __builtin_ctz(mask); }

template <class Visit>
void for_lanes(Mask mask, Visit visit) {
  if (mask == kAllLanes) {
    for (int lane = 0; lane < kLanes; ++lane) visit(lane);
  } else {
    for (; mask; mask &= mask - 1) visit(first_lane(mask));
  }
}

// What ends a launch.
struct Fault {
  std::string what;
  int pc;  // the instruction's index
};

// What is wrong but lets the launch go on: how often each (what, pc, the other's pc) was seen.
using Findings = std::map<std::tuple<std::string, int, int>, int64_t>;

// The last access of some kind to a place in memory.
struct Access {
  static constexpr int16_t kSeveral = -1;

  int32_t block = -1;  // -1 if there was none
  int16_t warp = 0, thread = 0;
  uint32_t time = 0;  // on the block's clock
  int32_t pc = 0;

  bool exists() const { return block >= 0; }
};

// What the race detector knows of one item of memory.
struct Cell {
  Access write, read, read_by_another_block;
  bool is_atomic = false;
  bool is_undefined = false;  // an undefined value was stored here
  bool is_awaited = false;    // an asynchronous copy is on its way here
};

// For each block, the time before which its accesses are known to have happened.
using VectorClock = std::map<int, uint32_t>;

struct Copy {
  uint32_t destination;
  int bytes, pc;
  bool is_undefined;
  uint8_t data[16];
};

struct SharedRead {
  uint32_t address;
  int pc;
};

// Asynchronous work, which is committed in groups and completes when its group is waited for.
template <class Work>
class Groups {
 public:
  void add(const Work& work) { open_.push_back(work); }

  void commit() {
    committed_.push_back(std::move(open_));
    open_.clear();
  }

  template <class Complete>
  void await(size_t left_pending, Complete complete) {
    for (; committed_.size() > left_pending; committed_.pop_front()) {
      for (Work& work : committed_.front()) complete(work);
    }
  }

 private:
  std::vector<Work> open_;
  std::deque<std::vector<Work>> committed_;
};

struct Warp {
  int index;
  uint64_t* registers;          // [register][lane]
  std::vector<Mask> undefined;  // for each register, the lanes in which it has no value
  int pc[kLanes] = {};
  Mask live = 0;
  Mask at_barrier = 0;
  Mask converging = 0;        // lanes that wait for the others, at a warp-wide instruction
  uint32_t last_barrier = 0;  // the time of its own last barrier

  // A warp that reads one value twice running in an atomic way is spinning, and is put to sleep.
  int polled_pc = -1;
  uint64_t polled_value = 0;
  bool is_asleep = false;

  Groups<Copy> copies[kLanes];
  Groups<SharedRead> products;

  uint64_t* values(int number) const { return registers + size_t(number) * kLanes; }
  Mask running() const { return live & ~at_barrier; }
  bool can_run() const { return running() && !is_asleep; }
};

struct Block {
  int index;
  std::vector<Warp> warps;
  std::vector<uint64_t> registers;  // of all its warps
  std::vector<uint8_t> shared;
  std::vector<Cell> cells;  // of `shared`

  uint32_t time = 0;  // it ticks at each barrier, of the block or of a warp
  uint32_t last_barrier = 0;
  VectorClock known;  // to all its threads
  // What each thread has acquired since the last barrier, which passes that on to the others.
  std::vector<std::vector<std::shared_ptr<const VectorClock>>> acquired;
};

}  // namespace ptx
