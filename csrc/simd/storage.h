// Moving values between a tensor's dtype and the Real vectors that the kernels compute in.
#pragma once

#include "vector.h"

namespace semicrf::SEMICRF_ISA {

struct BFloat16 {
  uint16_t bits;
};

struct Float16 {
  uint16_t bits;
};

template <class Stored>
struct Widened {
  using Type = float;
};

template <>
struct Widened<double> {
  using Type = double;
};

template <class Stored>
using RealOf = typename Widened<Stored>::Type;

using Words = Vec<uint32_t>;
using HalfWords = Pack<uint16_t, kLanes<float>>::Type;

SEMICRF_INLINE Words load_words(const void* from) {
  HalfWords halves;
  memcpy(&halves, from, sizeof halves);
  return __builtin_convertvector(halves, Words);
}

SEMICRF_INLINE void store_words(void* to, Words words) {
  const HalfWords halves = __builtin_convertvector(words, HalfWords);
  memcpy(to, &halves, sizeof halves);
}

SEMICRF_INLINE Vec<float> widen(const float* from) { return load(from); }
SEMICRF_INLINE Vec<double> widen(const double* from) { return load(from); }

SEMICRF_INLINE Vec<float> widen(const BFloat16* from) {
  return bit_cast<Vec<float>>(load_words(from) << 16);
}

SEMICRF_INLINE Vec<float> widen(const Float16* from) {
  const Words words = load_words(from), magnitude = words & 0x7fff;
  const Words normal = (magnitude << 13) + (112u << 23);
  const auto tiny = __builtin_convertvector(bit_cast<Vec<int32_t>>(magnitude), Vec<float>);
  Words bits = magnitude < 0x0400 ? bit_cast<Words>(tiny * 0x1p-24f) : normal;
  bits = magnitude >= 0x7c00 ? normal | 0x7f800000 : bits;
  return bit_cast<Vec<float>>(bits | (words & 0x8000) << 16);
}

SEMICRF_INLINE void narrow(float* to, Vec<float> value) { store(to, value); }
SEMICRF_INLINE void narrow(double* to, Vec<double> value) { store(to, value); }

// Both 16-bit stores round to nearest, ties to even.
SEMICRF_INLINE void narrow(BFloat16* to, Vec<float> value) {
  const Words bits = bit_cast<Words>(value);
  const Words rounded = (bits + 0x7fff + (bits >> 16 & 1)) >> 16;
  store_words(to, value == value ? rounded : splat(0x7fc0u));
}

SEMICRF_INLINE void narrow(Float16* to, Vec<float> value) {
  const Words bits = bit_cast<Words>(value), magnitude = bits & 0x7fffffff;
  // Adding 0.5 leaves a multiple of 2^-24, the subnormal step, in the low bits.
  const Words tiny = bit_cast<Words>(bit_cast<Vec<float>>(magnitude) + 0.5f) - (126u << 23);
  Words half = (magnitude - (112u << 23) + 0xfff + (magnitude >> 13 & 1)) >> 13;
  half = magnitude < (113u << 23) ? tiny : half;
  half = magnitude >= (143u << 23) ? splat(0x7c00u) : half;
  half = magnitude > 0x7f800000 ? splat(0x7e00u) : half;
  store_words(to, half | (bits >> 16 & 0x8000));
}

// Reads `count` values, `stride` apart. Further lanes are 0, and their memory is not touched.
template <class Stored>
SEMICRF_INLINE Vec<RealOf<Stored>> gather(const Stored* from, int64_t stride, int64_t count) {
  constexpr int kCount = kLanes<RealOf<Stored>>;
  if (stride == 1 && count >= kCount) return widen(from);
  Stored values[kCount] = {};
  for (int64_t n = 0; n < lesser<int64_t>(count, kCount); ++n) values[n] = from[n * stride];
  return widen(values);
}

template <class Stored>
SEMICRF_INLINE void scatter(Stored* to, int64_t stride, int64_t count, Vec<RealOf<Stored>> value) {
  constexpr int kCount = kLanes<RealOf<Stored>>;
  if (stride == 1 && count >= kCount) return narrow(to, value);
  Stored values[kCount];
  narrow(values, value);
  for (int64_t n = 0; n < lesser<int64_t>(count, kCount); ++n) to[n * stride] = values[n];
}

// Asks for the cache line `ahead` elements on, which may lie outside the tensor.
template <class Stored>
SEMICRF_INLINE void prefetch(const Stored* from, int64_t ahead) {
  const uintptr_t address = reinterpret_cast<uintptr_t>(from) + ahead * sizeof(Stored);
  __builtin_prefetch(reinterpret_cast<void*>(address), 0, 2);
}

// Set when a buffer of this thread gets no memory. The thread is then given no work. An exception
// would tie the library to a C++ runtime, which could clash with torch's.
static thread_local bool is_out_of_memory = false;

// Uninitialised scratch memory, aligned to a cache line.
template <class T>
class Buffer {
 public:
  explicit Buffer(int64_t count) {
    if (count <= 0) return;
    data_ = os::allocate(count * sizeof(T));
    if (!data_) is_out_of_memory = true;
  }
  Buffer(const Buffer&) = delete;
  Buffer& operator=(const Buffer&) = delete;
  ~Buffer() { os::release(data_); }

  T* data() const { return static_cast<T*>(data_); }
  T& operator[](int64_t index) const { return data()[index]; }

 private:
  void* data_ = nullptr;
};

}  // namespace semicrf::SEMICRF_ISA
