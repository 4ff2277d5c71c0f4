// Instructions that move, choose and shift bits.
#pragma once

#include "step.h"

namespace ptx {

inline void pack(const Step& step) {
  const int count = step.instruction.sources, bits = step.instruction.type.bits / count;
  for_lanes(step.active, [&](int lane) {
    uint64_t packed = 0;
    for (int n = 0; n < count; ++n) packed |= zero_extend(step.source(n)[lane], bits) << n * bits;
    step.destination()[lane] = packed;
  });
  step.define(0, step.any_undefined());
}

inline void unpack(const Step& step) {
  const int count = step.instruction.destinations, bits = step.instruction.type.bits / count;
  for_lanes(step.active, [&](int lane) {
    const uint64_t packed = step.source(0)[lane];
    for (int n = 0; n < count; ++n)
      step.destination(n)[lane] = zero_extend(packed >> n * bits, bits);
  });
  step.define_all(step.undefined(0));
}

// The value that is not chosen may be undefined.
inline void select(const Step& step) {
  const uint64_t* condition = step.source(2);
  Mask first = 0;
  for_lanes(step.active, [&](int lane) { first |= Mask(condition[lane] & 1) << lane; });
  const Mask undefined =
      step.undefined(2) | (step.undefined(0) & first) | (step.undefined(1) & ~first);
  step.map([](uint64_t a, uint64_t b, uint64_t c) { return c & 1 ? a : b; });
  step.define(0, undefined);
}

// `and` with 0, and `or` with all ones, have a value whatever the other operand.
inline void and_or(const Step& step) {
  const bool is_and = step.instruction.op == Op::kAnd;
  const int bits = step.instruction.type.bits;
  const uint64_t absorbing = is_and ? 0 : zero_extend(~uint64_t{0}, bits);
  Mask undefined = step.any_undefined() & step.active;
  for (int n = 0; n < 2; ++n) {
    for_lanes(undefined & ~step.undefined(n), [&](int lane) {
      if (zero_extend(step.source(n)[lane], bits) == absorbing) undefined &= ~only(lane);
    });
  }
  step.map([&](uint64_t a, uint64_t b, uint64_t) { return is_and ? a & b : a | b; });
  step.define(0, undefined);
}

// A shift by more than the width is one by the width.
inline uint64_t shift_left(uint64_t value, uint32_t count, Type type) {
  return count >= uint32_t(type.bits) ? 0 : value << count;
}

inline uint64_t shift_right(uint64_t value, uint32_t count, Type type) {
  if (type.is_signed()) return sign_extend(value, type.bits) >> std::min(count, 63u);
  return count >= uint32_t(type.bits) ? 0 : zero_extend(value, type.bits) >> count;
}

inline uint64_t extract_field(uint64_t value, uint8_t position, uint8_t length, Type type) {
  if (length == 0) return 0;
  return extend(shift_right(value, position, type), {type.kind, std::min<int>(length, type.bits)});
}

inline void insert_field(const Step& step) {
  const Type type = step.instruction.type;
  for_lanes(step.active, [&](int lane) {
    const uint8_t position = step.source(2)[lane], length = step.source(3)[lane];
    const uint64_t field = shift_left(zero_extend(~uint64_t{0}, length), position, type);
    const uint64_t inserted = shift_left(step.source(0)[lane], position, type);
    step.destination()[lane] = (step.source(1)[lane] & ~field) | (inserted & field);
  });
  step.define(0, step.any_undefined());
}

// Each four bits of the selector choose one of eight bytes or, with the highest set, its sign.
inline uint64_t permute(uint64_t low, uint64_t high, uint64_t selector) {
  const uint64_t bytes = uint32_t(low) | high << 32;
  uint64_t result = 0;
  for (int n = 0; n < 4; ++n) {
    const int choice = selector >> 4 * n & 15;
    uint8_t byte = bytes >> 8 * (choice & 7);
    if (choice & 8) byte = byte & 0x80 ? 0xff : 0;
    result |= uint64_t{byte} << 8 * n;
  }
  return result;
}

// False if the instruction is none of these.
inline bool run_bits(const Step& step) {
  const Type type = step.instruction.type;
  switch (step.instruction.op) {
      // clang-format off
    case Op::kPack:   pack(step); break;
    case Op::kUnpack: unpack(step); break;
    case Op::kSelect: select(step); break;
    case Op::kAnd:
    case Op::kOr:     and_or(step); break;
    case Op::kBfi:    insert_field(step); break;
    case Op::kPrmt:   step.map(permute); break;
    case Op::kMove:   step.map([](auto a, auto, auto) { return a; }); break;
    case Op::kNot:    step.map([](auto a, auto, auto) { return ~a; }); break;
    case Op::kXor:    step.map([](auto a, auto b, auto) { return a ^ b; }); break;
    case Op::kShl:    step.map([&](auto a, auto b, auto) { return shift_left(a, b, type); }); break;
    case Op::kShr:    step.map([&](auto a, auto b, auto) { return shift_right(a, b, type); }); break;
    case Op::kBfe:    step.map([&](auto... abc) { return extract_field(abc..., type); }); break;
    default:          return false;
      // clang-format on
  }
  return true;
}

}  // namespace ptx
