// Control flow within a block.
//
// Each lane has its own place in the code. Those at the earliest place run together, so lanes that
// have parted meet again as soon as they can.
#pragma once

#include "arithmetic.h"
#include "bits.h"
#include "collectives.h"
#include "transfers.h"

namespace ptx {

inline bool is_collective(Op op) { return op >= Op::kWarpBarrier; }

inline void open_barrier_if_all_wait(Block& block) {
  for (const Warp& warp : block.warps) {
    if (warp.running()) return;
  }
  for (Warp& warp : block.warps) warp.at_barrier = 0;
  for (auto& clocks : block.acquired) {
    for (const auto& clock : clocks) {
      for (const auto& [other, time] : *clock)
        block.known[other] = std::max(block.known[other], time);
    }
    clocks.clear();
  }
  block.last_barrier = ++block.time;
}

// A warp's turn.
class Turn {
 public:
  Turn(const Launch& launch, Memory& memory, Block& block, Warp& warp)
      : launch_(launch), memory_(memory), block_(block), warp_(warp) {}

  // Returns how many instructions it ran, which is `limit` at most.
  int run(int limit) {
    left_ = limit;
    while (left_ > 0 && warp_.can_run()) run_earliest_lanes();
    if (!warp_.running()) open_barrier_if_all_wait(block_);
    return limit - left_;
  }

 private:
  // Until they branch, wait, or come to where other lanes are.
  void run_earliest_lanes() {
    int pc = earliest_pc();
    int next_lanes_pc = INT32_MAX;
    Mask group = 0;
    for_lanes(warp_.running(), [&](int lane) {
      if (warp_.pc[lane] == pc) group |= only(lane);
      if (warp_.pc[lane] > pc) next_lanes_pc = std::min(next_lanes_pc, warp_.pc[lane]);
    });
    warp_.converging &= ~group;
    Mask jumping = 0;
    bool goes_on = true;
    for (; goes_on && pc < next_lanes_pc && left_ > 0 && !warp_.is_asleep; ++pc, --left_) {
      const Instruction& instruction = launch_.code[pc];
      if (is_collective(instruction.op) && group != warp_.live) {
        warp_.converging |= group;
        break;
      }
      const Mask active = guarded(group, instruction, pc);
      if (!active) continue;
      ++launch_.executed[pc];
      if (instruction.op == Op::kBranch) jumping = active;
      goes_on = execute({launch_, memory_, block_, warp_, instruction, pc, active});
    }
    for_lanes(group & ~jumping, [&](int lane) { warp_.pc[lane] = pc; });
    for_lanes(jumping, [&](int lane) { warp_.pc[lane] = launch_.code[pc - 1].target; });
  }

  int earliest_pc() const {
    const Mask ready = warp_.running() & ~warp_.converging;
    if (ready) {
      int pc = INT32_MAX;
      for_lanes(ready, [&](int lane) { pc = std::min(pc, warp_.pc[lane]); });
      return pc;
    }
    const int pc = warp_.pc[first_lane(warp_.converging)];
    for_lanes(warp_.live, [&](int lane) {
      if (warp_.pc[lane] != pc || has(warp_.at_barrier, lane)) {
        throw Fault{"deadlock: some lanes never come to a warp-wide instruction", pc};
      }
    });
    return pc;  // the lanes that they waited for have returned
  }

  Mask guarded(Mask group, const Instruction& instruction, int pc) const {
    if (instruction.guard < 0) return group;
    if (warp_.undefined[instruction.guard] & group) throw Fault{"undefined predicate", pc};
    const uint64_t* predicate = warp_.values(instruction.guard);
    Mask holding = 0;
    for (int lane = 0; lane < kLanes; ++lane) holding |= Mask(predicate[lane] & 1) << lane;
    return group & (instruction.is_guard_negated ? ~holding : holding);
  }

  // Returns whether all lanes go on to the next instruction.
  bool execute(const Step& step) {
    switch (step.instruction.op) {
      case Op::kBranch:
        return false;
      case Op::kReturn:
        warp_.live &= ~step.active;
        memory_.has_progressed = true;
        return false;
      case Op::kBarrier:
        warp_.at_barrier |= step.active;
        return false;
      case Op::kNothing:
        return true;
      default:
        if (is_collective(step.instruction.op)) {
          run_collective(step);
        } else if (!run_bits(step) && !run_transfer(step)) {
          run_arithmetic(step);
        }
        return true;
    }
  }

  const Launch& launch_;
  Memory& memory_;
  Block& block_;
  Warp& warp_;
  int left_ = 0;
};

}  // namespace ptx
