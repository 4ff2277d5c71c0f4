// Loads, stores, atomics and asynchronous copies. An instruction's first source is its address.
#pragma once

#include "step.h"

namespace ptx {

constexpr int kWidestAccess = 32;  // bytes

inline void load_parameter(const Step& step, Place place, void* to) {
  const uint64_t available = step.launch.parameter_bytes;
  if (place.address + place.bytes > available) throw Fault{"access out of bounds", step.pc};
  memcpy(to, step.launch.parameters + place.address, place.bytes);
}

inline void load(const Step& step) {
  const Instruction& instruction = step.instruction;
  const int count = instruction.destinations, item_bytes = instruction.type.bits / 8;
  Mask undefined = 0;
  for_lanes(step.active, [&](int lane) {
    const Place place = step.place(0, lane, instruction.space, count * item_bytes);
    uint8_t data[kWidestAccess + sizeof(uint64_t)] = {};
    if (place.space == Space::kParam) {
      load_parameter(step, place, data);
    } else if (step.memory.read(step.thread(lane), place, data)) {
      undefined |= only(lane);
    }
    for (int n = 0; n < count; ++n) {
      uint64_t item;
      memcpy(&item, data + n * item_bytes, sizeof item);
      step.destination(n)[lane] = extend(item, instruction.type);
    }
  });
  step.define_all(undefined);
}

inline void store(const Step& step) {
  const Instruction& instruction = step.instruction;
  const int count = instruction.sources - 1, item_bytes = instruction.type.bits / 8;
  const Mask undefined = step.any_undefined() & step.active;
  if (undefined && instruction.space == Space::kGlobal) {
    step.memory.report("undefined value stored", step.pc);
  }
  for_lanes(step.active, [&](int lane) {
    uint8_t data[kWidestAccess];
    for (int n = 0; n < count; ++n) {
      memcpy(data + n * item_bytes, &step.source(1 + n)[lane], item_bytes);
    }
    const Place place = step.place(0, lane, instruction.space, count * item_bytes);
    step.memory.write(step.thread(lane), place, data, has(undefined, lane));
  });
}

inline void notice_spinning(const Step& step) {
  Warp& warp = step.warp;
  const uint64_t value = step.destination()[first_lane(step.active)];
  warp.is_asleep = warp.polled_pc == step.pc && warp.polled_value == value;
  warp.polled_pc = step.pc;
  warp.polled_value = value;
}

// Also loads and stores that name an order.
inline void access_atomically(const Step& step) {
  const Instruction& instruction = step.instruction;
  if (instruction.space != Space::kGlobal || instruction.type.is_real()) {
    step.unknown("atomics but on integers in global memory");
  }
  if (step.any_undefined() & step.active) step.memory.report("undefined value stored", step.pc);
  // A load has no operand, and so adds 0.
  const bool adds = instruction.op == Op::kAtomicAdd || instruction.op == Op::kLoad;
  for_lanes(step.active, [&](int lane) {
    const Place place = step.place(0, lane, Space::kGlobal, instruction.type.bits / 8);
    const uint64_t operand = step.source(1)[lane];
    const auto change = [&](uint64_t value) { return adds ? value + operand : operand; };
    if (instruction.op == Op::kStore) step.memory.forget_release(place.address);
    const uint64_t before = step.memory.update(step.thread(lane), place, instruction.order, change);
    if (instruction.destinations) step.destination()[lane] = before;
  });
  step.define_all(0);
  if (instruction.destinations) notice_spinning(step);
}

// Sources: where to, from where, the size and, optionally, how much of that is not zeros.
inline void start_copies(const Step& step) {
  for_lanes(step.active, [&](int lane) {
    const int bytes = int(step.source(2)[lane]);
    const int read_bytes = step.instruction.sources > 3 ? int(step.source(3)[lane]) : bytes;
    if (read_bytes != 0 && read_bytes != bytes) step.unknown("copies that are part zeros");
    const uint32_t destination = step.place(0, lane, Space::kShared, bytes).address;
    Copy copy{destination, bytes, step.pc, false, {}};
    if (read_bytes) {
      const Place source = step.place(1, lane, Space::kGlobal, bytes);
      copy.is_undefined = step.memory.read(step.thread(lane), source, copy.data);
    }
    step.memory.start_copy(step.thread(lane), copy);
    step.warp.copies[lane].add(copy);
  });
}

inline void await_copies(const Step& step) {
  for_lanes(step.active, [&](int lane) {
    step.warp.copies[lane].await(step.source(0)[lane], [&](const Copy& copy) {
      Thread thread = step.thread(lane);
      thread.pc = copy.pc;
      step.memory.land_copy(thread, copy);
    });
  });
}

// False if the instruction is none of these.
inline bool run_transfer(const Step& step) {
  const Op op = step.instruction.op;
  if (step.instruction.order != Order::kWeak) {
    access_atomically(step);
  } else if (op == Op::kLoad) {
    load(step);
  } else if (op == Op::kStore) {
    store(step);
  } else if (op == Op::kCopy) {
    start_copies(step);
  } else if (op == Op::kCommitCopies) {
    for_lanes(step.active, [&](int lane) { step.warp.copies[lane].commit(); });
  } else if (op == Op::kAwaitCopies) {
    await_copies(step);
  } else {
    return false;
  }
  return true;
}

}  // namespace ptx
