// What Python hands over: a decoded kernel, and one launch of it. decoding.py reads the enums'
// names from this file, and the structs have their twins there and in simulator.py.
#pragma once

#include <cstdint>

namespace ptx {

// clang-format off
enum class Op : int32_t {
  kMove, kPack, kUnpack, kSelect, kCompare, kConvert, kConvertPair,
  kAnd, kOr, kXor, kNot, kShl, kShr, kBfe, kBfi, kPrmt,
  kAdd, kSub, kMul, kMulHigh, kMad, kDiv, kRem, kMin, kMax, kAbs, kNeg, kCopysign,
  kEx2, kLg2, kSqrt, kRsqrt, kRcp,
  kLoad, kStore, kAtomicAdd, kAtomicExchange, kCopy, kCommitCopies, kAwaitCopies,
  kBranch, kReturn, kBarrier, kNothing,
  // From here on, all lanes of a warp execute an instruction together.
  kWarpBarrier, kShuffleIndex, kShuffleButterfly, kShuffleUp, kWarpAdd, kWarpMin, kWarpMax,
  kLoadMatrix, kStoreMatrix, kProduct, kGroupProduct, kCommitProducts, kAwaitProducts,
};

enum class Kind : int32_t { kUnsigned, kSigned, kF32, kF64, kBf16, kF16, kTf32, kF32x2 };

// Those with a `u` hold for a NaN too.
enum class Comparison : int32_t {
  kEq, kNe, kLt, kLe, kGt, kGe, kEqu, kNeu, kLtu, kLeu, kGtu, kGeu, kNum, kNan,
};
// clang-format on

// To the nearest, zero, minus and plus infinity; with an `i`, to an integer.
enum class Rounding : int32_t { kRn, kRz, kRm, kRp, kRni, kRzi, kRmi, kRpi };
enum class Space : int32_t { kGlobal, kShared, kParam };
enum class Order : int32_t { kWeak, kRelaxed, kAcquire, kRelease };
enum class Special : int32_t { kThread, kBlock, kLane, kThreads, kCount };  // the first registers
enum class Choice : int32_t { kFirst, kLast, kRandom };

struct Type {
  Kind kind;
  int32_t bits;

  bool is_signed() const { return kind == Kind::kSigned; }
  bool is_real() const { return kind >= Kind::kF32; }
};

// An operand is a register's number, or else the complement of a constant's.
struct Instruction {
  Op op;
  Type type, source_type;  // they differ for a conversion
  Comparison comparison;
  Rounding rounding;
  Space space;
  Order order;
  int32_t flushes, saturates, transposes;  // .ftz, .sat and .trans
  int32_t guard, is_guard_negated;         // the predicate's register, or -1
  int32_t first_operand, destinations, sources;
  int32_t offsets[2];      // of its addresses
  int32_t target;          // of a branch
  int32_t m, n, k;         // of a product
  int32_t left_registers;  // that hold its left factor; 0 if that is in shared memory
};

struct Schedule {
  int32_t resident;           // blocks at a time
  Choice start, block, warp;  // which block starts next, which one runs, and which of its warps
  int32_t seed;
};

// An allocation that the kernel may touch.
struct Region {
  uint64_t address, bytes, item_bytes;
};

struct Launch {
  const Instruction* code;
  const int32_t* operands;
  const uint64_t* constants;  // each once for every lane
  const uint8_t* parameters;
  const Region* regions;
  uint64_t* executed;  // by how many warps, for each instruction; added to
  int32_t parameter_bytes, region_count;
  int32_t blocks, threads, registers, shared_bytes;
  int32_t shared_item_bytes;  // the least that one store writes
  int32_t truncates;          // whether tensor cores round their sums towards zero
  Schedule schedule;
};

}  // namespace ptx
