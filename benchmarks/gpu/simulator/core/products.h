// Matrix products on tensor cores: `mma`, and sm_90's `wgmma`, of which a warp does 16 rows.
//
// In every fragment, a lane's number divided by 4 is its row, or the right factor's column, and
// the remainder is its place along the other axis. One instruction's sum is exact and is then
// rounded once: PTX leaves that rounding open, so a launch says which way.
#pragma once

#include "step.h"

namespace ptx {

class Product {
 public:
  explicit Product(const Step& step)
      : step_(step),
        instruction_(step.instruction),
        kind_(instruction_.type.kind),
        per_register_(instruction_.type.bits == 16 ? 2 : 1),
        row_groups_(std::min(instruction_.m, kRows) / 8),
        is_undefined_(step.any_undefined()) {}

  // Sources: the left factor's registers, the right one's, and the sums so far.
  void run_in_warp() {
    const int first_right = instruction_.left_registers;
    const int first_sum = instruction_.sources - instruction_.destinations;
    left_from_registers();
    for (int n = 0; n < first_sum - first_right; ++n) {
      read_fragment(first_right + n, right_, 0, n);
    }
    accumulate([&](int n) { return step_.source(first_sum + n); });
  }

  // Sources: the left factor, the right one's descriptor, whether to add, two signs and, in 16
  // bits, whether each factor in shared memory is transposed.
  void run_in_group() {
    const int right = std::max(instruction_.left_registers, 1);
    const bool adds = scalar(right + 1) & 1, may_transpose = kind_ != Kind::kTf32;
    if (scalar(right + 2) != 1 || scalar(right + 3) != 1) step_.unknown("negated factors");
    if (instruction_.left_registers) {
      left_from_registers();
    } else {
      const int first_row = step_.warp.index % 4 * kRows;
      read_shared(scalar(0), may_transpose && scalar(right + 4), first_row, kRows, left_);
    }
    const bool is_transposed = may_transpose && scalar(instruction_.sources - 1);
    read_shared(scalar(right), is_transposed, 0, instruction_.n, right_);
    for (int n = 0; adds && n < instruction_.destinations; ++n) {
      is_undefined_ |= step_.undefined_destination(n) != 0;
    }
    accumulate([&](int n) { return adds ? step_.destination(n) : step_.launch.constants; });
  }

 private:
  static constexpr int kRows = 16, kMostColumns = 256, kDepth = 16, kUnitBytes = 16;
  using Line = double[kDepth];  // a row of the left factor, or a column of the right one

  uint64_t scalar(int n) const { return step_.source(n)[0]; }

  // A register holds 8 lines, and along them the `part`-th stretch of 4 registers' worth.
  void read_fragment(int source, Line* lines, int first_line, int part) const {
    for (int lane = 0; lane < kLanes; ++lane) {
      const uint64_t bits = step_.source(source)[lane];
      double* at = &lines[first_line + lane / 4][(4 * part + lane % 4) * per_register_];
      for (int half = 0; half < per_register_; ++half) at[half] = decode(bits >> 16 * half, kind_);
    }
  }

  void left_from_registers() {
    for (int n = 0; n < instruction_.left_registers; ++n) {
      read_fragment(n, left_, n % row_groups_ * 8, n / row_groups_);
    }
  }

  // A matrix in shared memory, as its 64-bit descriptor lays it out.
  struct Layout {
    uint32_t start, leading_offset, stride_offset, swizzle_bytes;

    explicit Layout(uint64_t descriptor)
        : start((descriptor & 0x3fff) << 4),
          leading_offset((descriptor >> 16 & 0x3fff) << 4),
          stride_offset((descriptor >> 32 & 0x3fff) << 4),
          swizzle_bytes(256 >> (descriptor >> 62)) {}

    uint32_t address(int line, int depth, int item_bytes, bool is_transposed) const {
      uint32_t at = start;
      if (is_transposed) {
        const uint32_t along = line * item_bytes;
        at += along / swizzle_bytes * leading_offset + along % swizzle_bytes;
        at += depth / 8 * stride_offset + depth % 8 * swizzle_bytes;
      } else {
        at += line / 8 * stride_offset + line % 8 * swizzle_bytes + depth * item_bytes;
      }
      const uint32_t row = at >> 7 & (swizzle_bytes / kUnitBytes - 1);
      return at ^ row * kUnitBytes;
    }
  };

  // In units of 16 bytes, which lie along a line or, if transposed, across lines.
  void read_shared(uint64_t descriptor, bool is_transposed, int first_line, int count,
                   Line* lines) {
    const bool is_swizzled = descriptor >> 62, has_base_offset = descriptor >> 49 & 7;
    if (!is_swizzled || has_base_offset) step_.unknown("this layout of a matrix");
    const Layout layout(descriptor);
    const int item_bytes = 4 / per_register_, items = kUnitBytes / item_bytes;
    for (int line = 0; line < count; line += is_transposed ? items : 1) {
      for (int depth = 0; depth < instruction_.k; depth += is_transposed ? 1 : items) {
        const uint32_t at = layout.address(first_line + line, depth, item_bytes, is_transposed);
        uint8_t unit[kUnitBytes];
        is_undefined_ |= step_.memory.read(step_.thread(0), {Space::kShared, at, kUnitBytes}, unit);
        step_.warp.products.add({at, step_.pc});
        for (int n = 0; n < items; ++n) {
          uint64_t bits = 0;
          memcpy(&bits, unit + n * item_bytes, item_bytes);
          (is_transposed ? lines[line + n][depth] : lines[line][depth + n]) = decode(bits, kind_);
        }
      }
    }
  }

  uint64_t rounded(double sum) const {
    if (kind_ == Kind::kF64) return as<uint64_t>(sum);
    float nearest = float(sum);
    const bool grew = std::fabs(nearest) > std::fabs(sum) && std::isfinite(nearest);
    if (grew && step_.launch.truncates) nearest = std::nextafterf(nearest, 0);
    return encode(nearest);
  }

  // A lane's sums are pairs of columns: for each group of 8 rows, then for each 8 columns.
  template <class Before>
  void accumulate(Before before) const {
    const Kind sum_kind = kind_ == Kind::kF64 ? Kind::kF64 : Kind::kF32;
    uint64_t sums[kMostColumns / 2][kLanes];
    for (int n = 0; n < instruction_.destinations; ++n) {
      const uint64_t* so_far = before(n);
      const int first_row = n / 2 % row_groups_ * 8, first_column = n / 2 / row_groups_ * 8 + n % 2;
      for (int lane = 0; lane < kLanes; ++lane) {
        const Line &row = left_[first_row + lane / 4],
                   &column = right_[first_column + lane % 4 * 2];
        double sum = decode(so_far[lane], sum_kind);
        for (int depth = 0; depth < instruction_.k; ++depth) sum += row[depth] * column[depth];
        sums[n][lane] = rounded(sum);
      }
    }
    for (int n = 0; n < instruction_.destinations; ++n) {
      std::copy_n(sums[n], kLanes, step_.destination(n));
    }
    step_.define_all(is_undefined_ ? kAllLanes : 0);
  }

  const Step& step_;
  const Instruction& instruction_;
  const Kind kind_;
  const int per_register_, row_groups_;
  bool is_undefined_;
  Line left_[kRows], right_[kMostColumns];
};

// A product may read shared memory until it is waited for, so the reads are noted again now.
inline void await_products(const Step& step) {
  step.warp.products.await(step.source(0)[0], [&](const SharedRead& read) {
    Thread thread = step.thread(0);
    thread.pc = read.pc;
    uint8_t unit[16];
    step.memory.read(thread, {Space::kShared, read.address, sizeof unit}, unit);
  });
}

}  // namespace ptx
