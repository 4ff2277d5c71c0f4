// Shared and global memory, with checks of bounds and alignment, and a race detector.
//
// Two accesses race if one is a write and neither happens before the other. One happens before
// another in the same thread, across a barrier that both threads pass, or across a barrier, a
// release and an acquire of what it wrote. That is stricter than PTX, in which a release also
// covers its own thread's accesses since the barrier. Of a cell's readers, the last two blocks are
// kept.
#pragma once

#include <unordered_map>

#include "numbers.h"
#include "state.h"

namespace ptx {

// Who accesses memory.
struct Thread {
  Block& block;
  Warp& warp;
  int index, pc;

  Access now() const { return {block.index, int16_t(warp.index), int16_t(index), block.time, pc}; }
};

struct Place {
  Space space;
  uint64_t address;
  int bytes;
};

class Memory {
 public:
  Findings findings;
  bool has_progressed = false;  // something happened that a spinning warp may be waiting for

  explicit Memory(const Launch& launch) : launch_(launch), pages_(launch.region_count) {}

  void report(const std::string& what, int pc, int other_pc = -1) {
    ++findings[{what, pc, other_pc}];
  }

  // Returns whether the value is undefined.
  bool read(const Thread& thread, Place place, void* to) {
    const Span span = find(thread, place);
    bool is_undefined = false;
    for (int n = 0; n < span.count; ++n) {
      Cell& cell = span.cells[n];
      check_against_write(thread, cell, place.space, "read after write");
      if (cell.write.exists()) {
        is_undefined |= cell.is_undefined;
      } else {
        is_undefined |= place.space == Space::kShared || span.is_poison(n);
      }
      note_read(thread, cell);
    }
    memcpy(to, span.data, place.bytes);
    return is_undefined;
  }

  void write(const Thread& thread, Place place, const void* from, bool is_undefined) {
    const Span span = find(thread, place);
    for (int n = 0; n < span.count; ++n) {
      Cell& cell = span.cells[n];
      // Where several threads hold one value, Triton lets each of them store it.
      const bool is_repeat =
          place.space == Space::kShared && !cell.is_awaited && span.holds(n, from);
      if (!is_repeat) check_against_write(thread, cell, place.space, "write after write");
      check_against_reads(thread, cell, place.space);
      cell.write = thread.now();
      cell.is_undefined = is_undefined;
    }
    memcpy(span.data, from, place.bytes);
  }

  // From now until it lands, the copy may write at any time.
  void start_copy(const Thread& thread, const Copy& copy) {
    const Span span = find(thread, {Space::kShared, copy.destination, copy.bytes});
    for (int n = 0; n < span.count; ++n) {
      Cell& cell = span.cells[n];
      check_against_write(thread, cell, Space::kShared, "write after write");
      check_against_reads(thread, cell, Space::kShared);
      cell.write = thread.now();
      cell.is_awaited = true;
    }
  }

  void land_copy(const Thread& thread, const Copy& copy) {
    const Span span = find(thread, {Space::kShared, copy.destination, copy.bytes});
    for (int n = 0; n < span.count; ++n) {
      span.cells[n].write = thread.now();
      span.cells[n].is_awaited = false;
      span.cells[n].is_undefined = copy.is_undefined;
    }
    memcpy(span.data, copy.data, copy.bytes);
  }

  // Replaces an integer by change(it), and returns what it was.
  template <class Change>
  uint64_t update(const Thread& thread, Place place, Order order, Change change) {
    const Span span = find(thread, place);
    for (int n = 0; n < span.count; ++n) {
      Cell& cell = span.cells[n];
      if (cell.write.exists()) report("atomic and plain access", thread.pc, cell.write.pc);
      if (cell.read.exists()) report("atomic and plain access", thread.pc, cell.read.pc);
      cell.is_atomic = true;
    }
    uint64_t before = 0;
    memcpy(&before, span.data, place.bytes);
    const uint64_t after = zero_extend(change(before), 8 * place.bytes);
    memcpy(span.data, &after, place.bytes);
    has_progressed |= after != before;
    if (order == Order::kAcquire) acquire(thread, place.address);
    if (order == Order::kRelease) release(thread, place.address);
    return before;
  }

  // A store that is no release ends what an earlier release to that place promised.
  void forget_release(uint64_t address) { released_.erase(address); }

 private:
  static constexpr uint64_t kPageBytes = 4096;
  static constexpr uint16_t kPoison = 0xfff7;  // allocations.py fills new tensors with it

  struct Span {
    uint8_t* data;
    Cell* cells;
    int count, item_bytes;

    bool holds(int n, const void* values) const {
      const int at = n * item_bytes;
      return !memcmp(data + at, static_cast<const uint8_t*>(values) + at, item_bytes);
    }

    bool is_poison(int n) const {
      const uint16_t poison[] = {kPoison, kPoison, kPoison, kPoison};
      return item_bytes > 1 && !memcmp(data + n * item_bytes, poison, item_bytes);
    }
  };

  static Span span_of(uint8_t* data, Cell* cells, int bytes, int item_bytes) {
    item_bytes = std::min(item_bytes, bytes);
    return {data, cells, bytes / item_bytes, item_bytes};
  }

  Span find(const Thread& thread, Place place) {
    const auto [space, address, bytes] = place;
    if (address % bytes) throw Fault{"misaligned access", thread.pc};
    if (space == Space::kShared) {
      Block& block = thread.block;
      if (address + bytes > block.shared.size()) throw Fault{"access out of bounds", thread.pc};
      const int item_bytes = launch_.shared_item_bytes;
      return span_of(&block.shared[address], &block.cells[address / item_bytes], bytes, item_bytes);
    }
    for (int n = 0; n < launch_.region_count; ++n) {
      const Region& region = launch_.regions[n];
      if (address < region.address || address - region.address >= region.bytes) continue;
      if (address - region.address + bytes > region.bytes) break;
      std::vector<Cell>& page = pages_[n][address / kPageBytes];
      if (page.empty()) page.resize(kPageBytes / region.item_bytes);
      Cell* cells = &page[address % kPageBytes / region.item_bytes];
      return span_of(reinterpret_cast<uint8_t*>(address), cells, bytes, int(region.item_bytes));
    }
    throw Fault{"access out of bounds", thread.pc};
  }

  static bool covers(const VectorClock& clock, const Access& access) {
    const auto entry = clock.find(access.block);
    return entry != clock.end() && access.time < entry->second;
  }

  static bool happens_before(const Access& access, const Thread& thread) {
    if (!access.exists()) return true;
    const Block& block = thread.block;
    if (access.block == block.index) {
      if (access.time < block.last_barrier || access.thread == thread.index) return true;
      return access.warp == thread.warp.index && access.time < thread.warp.last_barrier;
    }
    for (const auto& clock : block.acquired[thread.index]) {
      if (covers(*clock, access)) return true;
    }
    return covers(block.known, access);
  }

  void report_race(const Thread& thread, const Access& earlier, Space space, const char* kind) {
    const char* between = earlier.warp == thread.warp.index ? "lanes" : "warps";
    if (earlier.block != thread.block.index) between = "blocks";
    const std::string memory = space == Space::kShared ? "shared" : "global";
    report("race between " + (between + (": " + memory)) + " " + kind, thread.pc, earlier.pc);
  }

  void check_against_write(const Thread& thread, const Cell& cell, Space space, const char* kind) {
    if (cell.is_atomic) {
      report("atomic and plain access", thread.pc);
    } else if (cell.is_awaited) {
      report("access to an unfinished copy", thread.pc, cell.write.pc);
    } else if (!happens_before(cell.write, thread)) {
      report_race(thread, cell.write, space, kind);
    }
  }

  void check_against_reads(const Thread& thread, const Cell& cell, Space space) {
    for (const Access* read : {&cell.read, &cell.read_by_another_block}) {
      if (!happens_before(*read, thread)) report_race(thread, *read, space, "write after read");
    }
  }

  // Reads that are not in order merge into one, by several threads or by several warps.
  static void note_read(const Thread& thread, Cell& cell) {
    Access now = thread.now();
    if (cell.read.block != now.block) {
      cell.read_by_another_block = cell.read;
    } else if (!happens_before(cell.read, thread)) {
      now.thread = Access::kSeveral;
      if (cell.read.warp != now.warp) now.warp = Access::kSeveral;
    }
    cell.read = now;
  }

  void acquire(const Thread& thread, uint64_t address) {
    const auto entry = released_.find(address);
    if (entry == released_.end()) return;
    auto& clocks = thread.block.acquired[thread.index];
    if (clocks.empty() || clocks.back() != entry->second) clocks.push_back(entry->second);
  }

  void release(const Thread& thread, uint64_t address) {
    auto clock = std::make_shared<VectorClock>(thread.block.known);
    (*clock)[thread.block.index] = thread.block.last_barrier;
    released_[address] = clock;
  }

  const Launch& launch_;
  std::vector<std::unordered_map<uint64_t, std::vector<Cell>>> pages_;  // of each region
  std::map<uint64_t, std::shared_ptr<const VectorClock>> released_;     // by address
};

}  // namespace ptx
