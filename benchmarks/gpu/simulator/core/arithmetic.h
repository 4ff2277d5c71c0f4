// Arithmetic, comparisons and conversions. Approximate instructions are computed exactly.
#pragma once

#include <cfenv>

#include "step.h"

namespace ptx {

// A NaN loses to a number, and -0 is less than +0.
template <class Real>
Real extreme(Real a, Real b, bool is_maximum) {
  if (std::isnan(a)) return b;
  if (std::isnan(b)) return a;
  const bool is_less = a == b ? std::signbit(a) : a < b;
  return is_less == is_maximum ? b : a;
}

// Calls apply(function), where function(a, b, c) is what the instruction computes.
template <class Real, class Apply>
void with_real_function(const Step& step, Apply apply) {
  const bool has_three = step.instruction.sources == 3;
  switch (step.instruction.op) {
      // clang-format off
    case Op::kAdd:      return apply([](Real a, Real b, Real) { return a + b; });
    case Op::kSub:      return apply([](Real a, Real b, Real) { return a - b; });
    case Op::kMul:      return apply([](Real a, Real b, Real) { return a * b; });
    case Op::kDiv:      return apply([](Real a, Real b, Real) { return a / b; });
    case Op::kMad:      return apply([](Real a, Real b, Real c) { return std::fma(a, b, c); });
    case Op::kCopysign: return apply([](Real a, Real b, Real) { return std::copysign(b, a); });
    case Op::kAbs:      return apply([](Real a, Real, Real) { return std::fabs(a); });
    case Op::kNeg:      return apply([](Real a, Real, Real) { return -a; });
    case Op::kEx2:      return apply([](Real a, Real, Real) { return std::exp2(a); });
    case Op::kLg2:      return apply([](Real a, Real, Real) { return std::log2(a); });
    case Op::kSqrt:     return apply([](Real a, Real, Real) { return std::sqrt(a); });
    case Op::kRsqrt:    return apply([](Real a, Real, Real) { return 1 / std::sqrt(a); });
    case Op::kRcp:      return apply([](Real a, Real, Real) { return 1 / a; });
    // clang-format on
    case Op::kMin:
    case Op::kMax:
      return apply(
          [has_three, is_maximum = step.instruction.op == Op::kMax](Real a, Real b, Real c) {
            const Real of_two = extreme(a, b, is_maximum);
            return has_three ? extreme(of_two, c, is_maximum) : of_two;
          });
    default:
      step.unknown("this operation on real numbers");
  }
}

inline void run_float32(const Step& step) {
  const bool flushes = step.instruction.flushes;
  const auto flushed = [flushes](float x) { return flushes ? flush_subnormal(x) : x; };
  with_real_function<float>(step, [&](auto function) {
    const auto on_bits = [&](auto... bits) {
      return encode(flushed(function(flushed(as<float>(bits))...)));
    };
    if (step.instruction.type.kind == Kind::kF32) return step.map(on_bits);
    step.map([&](auto... pairs) { return on_bits(pairs...) | on_bits(pairs >> 32 ...) << 32; });
  });
}

inline void run_float64(const Step& step) {
  with_real_function<double>(step, [&](auto function) {
    step.map([&](auto... bits) { return as<uint64_t>(function(as<double>(bits)...)); });
  });
}

inline void run_real(const Step& step) {
  const Kind kind = step.instruction.type.kind;
  if (kind != Kind::kF32 && kind != Kind::kF32x2 && kind != Kind::kF64) {
    step.unknown("arithmetic in 16 bits");
  }
  const int modes[] = {FE_TONEAREST, FE_TOWARDZERO, FE_DOWNWARD, FE_UPWARD};
  const bool is_directed = step.instruction.rounding != Rounding::kRn;
  if (is_directed) fesetround(modes[int(step.instruction.rounding)]);
  kind == Kind::kF64 ? run_float64(step) : run_float32(step);
  if (is_directed) fesetround(FE_TONEAREST);
}

// PTX does not say what a division by zero gives.
template <class Wide>
void divide(const Step& step) {
  const Type type = step.instruction.type;
  Mask undefined = step.any_undefined();
  for_lanes(step.active, [&](int lane) {
    if (extend(step.source(1)[lane], type) == 0) undefined |= only(lane);
  });
  step.map([&](uint64_t a, uint64_t b, uint64_t) -> uint64_t {
    const __int128 dividend = Wide(extend(a, type)), divisor = Wide(extend(b, type));
    if (divisor == 0) return 0;
    return step.instruction.op == Op::kDiv ? dividend / divisor : dividend % divisor;
  });
  step.define(0, undefined);
}

// Operands are extended to Wide, so a product serves for `.lo` and for `.wide`.
template <class Wide>
void run_integer(const Step& step) {
  using Widest = std::conditional_t<std::is_signed_v<Wide>, __int128, unsigned __int128>;
  const Type type = step.instruction.type;
  const auto apply = [&](auto function) {
    step.map([&](uint64_t a, uint64_t b, uint64_t c) {
      return uint64_t(function(Wide(extend(a, type)), Wide(extend(b, type)), Wide(c)));
    });
  };
  switch (step.instruction.op) {
      // clang-format off
    case Op::kAdd:     return apply([](Wide a, Wide b, Wide) { return a + b; });
    case Op::kSub:     return apply([](Wide a, Wide b, Wide) { return a - b; });
    case Op::kMul:     return apply([](Wide a, Wide b, Wide) { return a * b; });
    case Op::kMulHigh: return apply([&](Wide a, Wide b, Wide) { return Widest{a} * b >> type.bits; });
    case Op::kMad:     return apply([](Wide a, Wide b, Wide c) { return a * b + c; });
    case Op::kMin:     return apply([](Wide a, Wide b, Wide) { return std::min(a, b); });
    case Op::kMax:     return apply([](Wide a, Wide b, Wide) { return std::max(a, b); });
    case Op::kAbs:     return apply([](Wide a, Wide, Wide) { return std::max(a, -a); });
    case Op::kNeg:     return apply([](Wide a, Wide, Wide) { return -a; });
    case Op::kDiv:
    case Op::kRem:     return divide<Wide>(step);
    default:           step.unknown("this operation on integers");
      // clang-format on
  }
}

template <class Number>
bool holds(Comparison comparison, Number a, Number b) {
  const bool has_nan = a != a || b != b;
  if (comparison == Comparison::kNum) return !has_nan;
  if (comparison == Comparison::kNan) return has_nan;
  if (has_nan) return comparison >= Comparison::kEqu;
  const bool answers[] = {a == b, a != b, (a < b), a <= b, (a > b), a >= b};
  return answers[int(comparison) % int(Comparison::kEqu)];
}

inline void compare(const Step& step) {
  const Type type = step.instruction.type;
  const Comparison comparison = step.instruction.comparison;
  step.map([&](uint64_t a, uint64_t b, uint64_t) {
    if (type.is_real()) return holds(comparison, decode(a, type.kind), decode(b, type.kind));
    if (type.is_signed()) return holds<int64_t>(comparison, extend(a, type), extend(b, type));
    return holds(comparison, extend(a, type), extend(b, type));
  });
}

inline double round_to_integer(double value, Rounding rounding) {
  if (rounding == Rounding::kRni) return std::nearbyint(value);
  if (rounding == Rounding::kRzi) return std::trunc(value);
  if (rounding == Rounding::kRmi) return std::floor(value);
  if (rounding == Rounding::kRpi) return std::ceil(value);
  return value;
}

// It saturates. A NaN gives 0, or the highest bit alone if either type has 64 bits.
inline uint64_t real_to_integer(double value, Type from, Type to) {
  if (std::isnan(value)) return from.bits == 64 || to.bits == 64 ? uint64_t{1} << (to.bits - 1) : 0;
  const int magnitude_bits = to.bits - to.is_signed();
  const double limit = std::ldexp(1, magnitude_bits);
  if (value >= limit) return zero_extend(~uint64_t{0}, magnitude_bits);
  return to.is_signed() ? int64_t(std::max(value, -limit)) : uint64_t(std::max(value, 0.0));
}

// By way of a double, a 64-bit integer would be rounded twice.
template <class Wide>
uint64_t integer_to_real(Wide value, Kind kind) {
  return kind == Kind::kF32 ? encode(float(value)) : encode(double(value), kind);
}

inline uint64_t convert(uint64_t bits, const Instruction& instruction) {
  const Type from = instruction.source_type, to = instruction.type;
  if (!from.is_real()) {
    const uint64_t value = extend(bits, from);
    if (!to.is_real()) return extend(value, to);
    if (from.is_signed()) return integer_to_real(int64_t(value), to.kind);
    return integer_to_real(value, to.kind);
  }
  double value = round_to_integer(decode(bits, from.kind), instruction.rounding);
  if (!to.is_real()) return real_to_integer(value, from, to);
  if (instruction.saturates) value = value > 0 ? std::min(value, 1.0) : 0;
  return encode(value, to.kind);
}

inline void run_arithmetic(const Step& step) {
  const Instruction& instruction = step.instruction;
  if (instruction.op == Op::kCompare) {
    compare(step);
  } else if (instruction.op == Op::kConvert) {
    step.map([&](auto a, auto, auto) { return convert(a, instruction); });
  } else if (instruction.op == Op::kConvertPair) {
    step.map([&](auto a, auto b, auto) {
      return convert(a, instruction) << 16 | convert(b, instruction);
    });
  } else if (instruction.type.is_real()) {
    run_real(step);
  } else {
    instruction.type.is_signed() ? run_integer<int64_t>(step) : run_integer<uint64_t>(step);
  }
}

}  // namespace ptx
