// One instruction on the active lanes of a warp, and its operands.
#pragma once

#include "memory.h"

namespace ptx {

struct Step {
  const Launch& launch;
  Memory& memory;
  Block& block;
  Warp& warp;
  const Instruction& instruction;
  int pc;
  Mask active;

  // These give a value for each lane. A source that the instruction lacks reads as 0.
  const uint64_t* source(int n) const {
    if (n >= instruction.sources) return launch.constants;
    const int operand = source_operand(n);
    return operand < 0 ? launch.constants + size_t(~operand) * kLanes : warp.values(operand);
  }

  uint64_t* destination(int n = 0) const { return warp.values(destination_operand(n)); }

  // The lanes in which a source has no value. That is a fault only once it decides something.
  Mask undefined(int n) const {
    const int operand = source_operand(n);
    return operand < 0 ? 0 : warp.undefined[operand];
  }

  Mask any_undefined() const {
    Mask lanes = 0;
    for (int n = 0; n < instruction.sources; ++n) lanes |= undefined(n);
    return lanes;
  }

  Mask& undefined_destination(int n) const { return warp.undefined[destination_operand(n)]; }

  void define(int n, Mask undefined_lanes) const {
    Mask& lanes = undefined_destination(n);
    lanes = (lanes & ~active) | (undefined_lanes & active);
  }

  void define_all(Mask undefined_lanes) const {
    for (int n = 0; n < instruction.destinations; ++n) define(n, undefined_lanes);
  }

  // The destination becomes function(a, b, c) of the first three sources.
  template <class Function>
  void map(Function function) const {
    const uint64_t *a = source(0), *b = source(1), *c = source(2);
    uint64_t* result = destination();
    for_lanes(active, [&](int lane) { result[lane] = function(a[lane], b[lane], c[lane]); });
    define(0, any_undefined());
  }

  Thread thread(int lane) const { return {block, warp, warp.index * kLanes + lane, pc}; }

  // Where the n-th source, an address, points in this lane.
  Place place(int n, int lane, Space space, int bytes) const {
    if (has(undefined(n), lane)) throw Fault{"undefined address", pc};
    const uint64_t address = source(n)[lane] + int64_t{instruction.offsets[n]};
    return {space, space == Space::kShared ? uint32_t(address) : address, bytes};
  }

  [[noreturn]] void unknown(const std::string& what) const {
    throw Fault{"the simulator does not know " + what, pc};
  }

 private:
  int destination_operand(int n) const { return launch.operands[instruction.first_operand + n]; }
  int source_operand(int n) const { return destination_operand(instruction.destinations + n); }
};

}  // namespace ptx
