// The bits of a register, as the numbers that they stand for.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>

#include "program.h"

namespace ptx {

// The low bytes of `value`, as another type.
template <class To, class From>
To as(From value) {
  To result{};
  memcpy(&result, &value, std::min(sizeof(To), sizeof(From)));
  return result;
}

inline uint64_t zero_extend(uint64_t value, int bits) {
  return bits >= 64 ? value : value & ((uint64_t{1} << bits) - 1);
}

inline int64_t sign_extend(uint64_t value, int bits) {
  return int64_t(value << (64 - bits)) >> (64 - bits);
}

inline uint64_t extend(uint64_t value, Type type) {
  return type.is_signed() ? uint64_t(sign_extend(value, type.bits)) : zero_extend(value, type.bits);
}

inline float flush_subnormal(float value) {
  return std::fabs(value) < 0x1p-126f ? std::copysign(0.0f, value) : value;
}

// A GPU has one NaN in float32, with every bit of the mantissa set.
inline uint64_t encode(float value) { return std::isnan(value) ? 0x7fffffff : as<uint32_t>(value); }

inline double decode(uint64_t bits, Kind kind) {
  switch (kind) {
    case Kind::kF64:
      return as<double>(bits);
    case Kind::kBf16:
      return as<float>(uint32_t(bits << 16));
    case Kind::kF16:
      return double(as<_Float16>(bits));
    case Kind::kTf32:  // tensor cores ignore the lowest 13 bits
      return as<float>(uint32_t(bits) & ~0x1fffu);
    default:
      return as<float>(bits);
  }
}

// Rounds to the nearest, and a tie to the even one.
inline uint64_t encode(double value, Kind kind) {
  if (kind == Kind::kF64) return as<uint64_t>(value);
  if (kind == Kind::kF32) return encode(float(value));
  if (std::isnan(value)) return 0x7fff;
  if (kind == Kind::kF16) return as<uint16_t>(_Float16(value));
  const uint32_t bits = as<uint32_t>(float(value));
  const uint32_t is_odd = bits >> 16 & 1;
  return (bits + 0x7fff + is_odd) >> 16;
}

}  // namespace ptx
