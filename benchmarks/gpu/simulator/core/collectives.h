// Instructions that all lanes of a warp execute together.
#pragma once

#include "products.h"

namespace ptx {

// A shuffle passes values, and unlike this it orders no access to memory.
inline void pass_warp_barrier(const Step& step) { step.warp.last_barrier = ++step.block.time; }

inline void require_whole_warp(const Step& step) {
  const Mask members = Mask(step.source(step.instruction.sources - 1)[first_lane(step.active)]);
  if (members != kAllLanes) step.unknown("instructions for a part of a warp");
}

// Sources: the value, the lane or the bits to flip, and the segments and the highest lane.
inline void shuffle(const Step& step) {
  const bool is_butterfly = step.instruction.op == Op::kShuffleButterfly;
  const bool is_up = step.instruction.op == Op::kShuffleUp;
  uint64_t values[kLanes];
  Mask undefined = step.undefined(1);
  for_lanes(step.active, [&](int lane) {
    const int operand = step.source(1)[lane] & 31;
    const int segments = step.source(2)[lane] >> 8 & 31, clamp = step.source(2)[lane] & 31;
    const int lowest = lane & segments, highest = lowest | (clamp & ~segments);
    int from = is_butterfly ? lane ^ operand : lowest | (operand & ~segments);
    if (from > highest) from = lane;
    // For a shuffle up, the same bound is the lowest lane that may be read.
    if (is_up) from = lane - operand >= highest ? lane - operand : lane;
    values[lane] = step.source(0)[from];
    if (has(step.undefined(0) | ~step.active, from)) undefined |= only(lane);
  });
  for_lanes(step.active, [&](int lane) { step.destination()[lane] = values[lane]; });
  step.define(0, undefined);
}

inline void reduce(const Step& step) {
  const Op op = step.instruction.op;
  const auto value = [&](int lane) {
    return int64_t(extend(step.source(0)[lane], step.instruction.type));
  };
  const int first = first_lane(step.active);
  int64_t result = value(first);
  for_lanes(step.active & ~only(first), [&](int lane) {
    if (op == Op::kWarpAdd) result += value(lane);
    if (op == Op::kWarpMin) result = std::min(result, value(lane));
    if (op == Op::kWarpMax && step.instruction.type.kind == Kind::kF32) {
      result = encode(std::fmax(as<float>(result), as<float>(step.source(0)[lane])));
    } else if (op == Op::kWarpMax) {
      result = std::max(result, value(lane));
    }
  });
  const bool is_undefined = step.undefined(0) & step.active;
  for_lanes(step.active, [&](int lane) { step.destination()[lane] = result; });
  step.define(0, is_undefined ? kAllLanes : 0);
}

// `ldmatrix` and `stmatrix` move matrices of 8 x 8 items of 16 bits. Lane 8 n + r gives the address
// of row r of matrix n, and each lane's register holds two neighbours of a row.
struct Holder {
  int lane, shift;

  Holder(int row, int column, bool is_transposed) {
    if (is_transposed) std::swap(row, column);
    lane = 4 * row + column / 2;
    shift = column % 2 * 16;
  }
};

inline void load_matrices(const Step& step) {
  const int count = step.instruction.destinations;
  uint64_t values[4][kLanes] = {};
  Mask undefined[4] = {};
  for (int lane = 0; lane < 8 * count; ++lane) {
    uint16_t row[8];
    const Place place = step.place(0, lane, Space::kShared, sizeof row);
    const bool is_undefined = step.memory.read(step.thread(lane), place, row);
    for (int column = 0; column < 8; ++column) {
      const Holder holder(lane % 8, column, step.instruction.transposes);
      values[lane / 8][holder.lane] |= uint64_t{row[column]} << holder.shift;
      if (is_undefined) undefined[lane / 8] |= only(holder.lane);
    }
  }
  for (int n = 0; n < count; ++n) {
    std::copy_n(values[n], kLanes, step.destination(n));
    step.define(n, undefined[n]);
  }
}

inline void store_matrices(const Step& step) {
  for (int lane = 0; lane < 8 * (step.instruction.sources - 1); ++lane) {
    const int source = 1 + lane / 8;
    uint16_t row[8];
    bool is_undefined = false;
    for (int column = 0; column < 8; ++column) {
      const Holder holder(lane % 8, column, step.instruction.transposes);
      row[column] = step.source(source)[holder.lane] >> holder.shift;
      is_undefined |= has(step.undefined(source), holder.lane);
    }
    const Place place = step.place(0, lane, Space::kShared, sizeof row);
    step.memory.write(step.thread(lane), place, row, is_undefined);
  }
}

inline void run_collective(const Step& step) {
  const Op op = step.instruction.op;
  if (op <= Op::kWarpMax) require_whole_warp(step);
  switch (op) {
      // clang-format off
    case Op::kWarpBarrier:      return pass_warp_barrier(step);
    case Op::kShuffleIndex:
    case Op::kShuffleUp:
    case Op::kShuffleButterfly: return shuffle(step);
    case Op::kLoadMatrix:       return load_matrices(step);
    case Op::kStoreMatrix:      return store_matrices(step);
    case Op::kProduct:          return Product(step).run_in_warp();
    case Op::kGroupProduct:     return Product(step).run_in_group();
    case Op::kCommitProducts:   return step.warp.products.commit();
    case Op::kAwaitProducts:    return await_products(step);
    default:                    return reduce(step);
      // clang-format on
  }
}

}  // namespace ptx
