// The factors of a matrix product, as its kernel reads them.
//
// A factor is a set of lines of equal depth: the rows or the columns of a matrix. A product holds
// the inner product of each left line with each right line. A line is stored as 32-bit words, each
// of which is one float or two 16-bit integers.
//
// The depth is cut into spans. The sum over each span is finished in registers, and then added to
// the result in float32. In int16, each span of each line has a unit of its own (see rounding.h).
#pragma once

#include "rounding.h"

namespace semicrf::SEMICRF_ISA {

// What a factor's values are. The names stand for these types in templates.
struct Float32 {
  static constexpr int kPerWord = 1;
  static constexpr bool kIsRounded = false;
};

struct Int16 {
  static constexpr int kPerWord = 2;
  static constexpr bool kIsRounded = true;
};

// The lines come in panels of kWidth. In a right factor, the lines of a panel lie side by side, so
// that a vector holds one word of each.
template <class Number>
struct Factor {
  const float* words;
  const float* units;  // [spans, unit_stride], in int16
  int64_t lines;
  int64_t depth;         // in values
  int64_t word_stride;   // along a line
  int64_t line_stride;   // within a panel
  int64_t panel_stride;  // from one panel to the next
  int64_t unit_stride;

  const float* line(int64_t index) const {
    return words + uint64_t(index) / kWidth * panel_stride + uint64_t(index) % kWidth * line_stride;
  }

  // Up to `count` lines. `first` is a multiple of kWidth.
  Factor some_lines(int64_t first, int64_t count) const {
    Factor part = *this;
    part.words = line(first);
    part.lines = lesser(count, lines - first);
    if (Number::kIsRounded) part.units += first;
    return part;
  }

  // The span that begins at this depth.
  Factor span(int64_t first) const {
    Factor part = *this;
    part.words += first / Number::kPerWord * word_stride;
    part.depth = lesser(kSpan, depth - first);
    if (Number::kIsRounded) part.units += first / kSpan * unit_stride;
    return part;
  }
};

// These two copy nothing, and serve as left factors. The second also serves as a right factor if
// its rows may be read up to a multiple of kWidth.
inline Factor<Float32> rows_of(Matrix matrix) {
  return {matrix.data,
          nullptr,
          matrix.rows,
          matrix.columns,
          1,
          matrix.stride,
          kWidth * matrix.stride,
          0};
}

inline Factor<Float32> columns_of(Matrix matrix) {
  return {matrix.data, nullptr, matrix.columns, matrix.rows, matrix.stride, 1, kWidth, 0};
}

// Memory for a factor of up to this many lines and this depth. What a method returns is valid until
// the next call.
template <class Number>
class Packer {
 public:
  Packer(int64_t lines, int64_t depth)
      : unit_stride_(round_up(lines, kWidth)),
        words_(unit_stride_ * padded_words(depth)),
        units_(Number::kIsRounded ? unit_stride_ * ceil_div(depth, kSpan) : 0) {}

  // The matrix's rows, as a left factor.
  Factor<Number> rows(Matrix matrix) const {
    if constexpr (Number::kIsRounded) {
      const int64_t stride = padded_words(matrix.columns);
      for (int64_t r = 0; r < matrix.rows; r += kWidth) {
        for (int64_t first = 0; first < matrix.columns; first += kSpan) {
          const Matrix span = matrix.some_rows(r, kWidth).some_columns(first, kSpan);
          round_rows(&words_[r * stride + first / 2], stride, units_at(first) + r, span);
        }
      }
      return {words_.data(), units_.data(),   matrix.rows, matrix.columns, 1,
              stride,        kWidth * stride, unit_stride_};
    } else {
      return rows_of(matrix);
    }
  }

  // The matrix's columns, as a left or a right factor.
  Factor<Number> columns(Matrix matrix) const {
    pack_columns(matrix, 0, matrix.columns);
    return panels(matrix.columns, matrix.rows);
  }

  // The matrix's rows, as a left or a right factor.
  Factor<Number> transposed_rows(Matrix matrix) const {
    pack_transposed_rows(matrix, 0, matrix.rows);
    return panels(matrix.rows, matrix.columns);
  }

  // Several threads can share the work of the two methods above. Each packs some of the lines, from
  // a multiple of kWidth on, and `panels` gives the whole.
  void pack_columns(Matrix matrix, int64_t first_line, int64_t count) const {
    const int64_t panel_stride = panel_words(matrix.rows);
    const Matrix lines = matrix.some_columns(first_line, count);
    for (int64_t first = 0; first < matrix.rows; first += kSpan) {
      const Matrix span = lines.some_rows(first, kSpan);
      float* words = panel_at(first_line, first, matrix.rows);
      if constexpr (Number::kIsRounded) {
        round_columns(words, panel_stride, units_at(first) + first_line, span);
      } else {
        copy_columns(words, panel_stride, span);
      }
    }
  }

  void pack_transposed_rows(Matrix matrix, int64_t first_line, int64_t count) const {
    const int64_t end = lesser(first_line + count, matrix.rows);
    for (int64_t line = first_line; line < end; line += kWidth) {
      for (int64_t first = 0; first < matrix.columns; first += kSpan) {
        Matrix span = matrix.some_rows(line, kWidth).some_columns(first, kSpan);
        float rounded[kWidth * kSpan / 2];
        if constexpr (Number::kIsRounded) {
          round_rows(rounded, kSpan / 2, units_at(first) + line, span);
          span = {rounded, span.rows, words_of(span.columns), kSpan / 2};
        }
        transpose_panel(panel_at(line, first, matrix.columns), span);
      }
    }
  }

  Factor<Number> panels(int64_t lines, int64_t depth) const {
    return {words_.data(),      units_.data(), lines, depth, kWidth, 1,
            panel_words(depth), unit_stride_};
  }

 private:
  static int64_t words_of(int64_t depth) { return ceil_div<int64_t>(depth, Number::kPerWord); }

  // Whole vectors, and one more, so that the lines begin in different sets of the cache.
  static int64_t padded_words(int64_t depth) { return round_up(words_of(depth), kWidth) + kWidth; }

  static int64_t panel_words(int64_t depth) { return (words_of(depth) | 1) * kWidth; }

  float* panel_at(int64_t line, int64_t place, int64_t depth) const {
    return &words_[line / kWidth * panel_words(depth) + place / Number::kPerWord * kWidth];
  }

  float* units_at(int64_t place) const { return &units_[place / kSpan * unit_stride_]; }

  static void copy_columns(float* words, int64_t panel_stride, Matrix matrix) {
    for (int64_t r = 0; r < matrix.rows; ++r) {
      float* to = words + r * kWidth;
      for (int64_t first = 0; first < matrix.columns; first += kWidth, to += panel_stride) {
        store(to, load_first(matrix.row(r) + first, matrix.columns - first));
      }
    }
  }

  // Makes a panel of up to kWidth rows of words. Its further lines are zeros.
  static void transpose_panel(float* panel, Matrix matrix) {
    for (int64_t first = 0; first < matrix.columns; first += kWidth) {
      const int64_t left = matrix.columns - first;
      Floats square[kWidth];
      SEMICRF_UNROLL
      for (int r = 0; r < kWidth; ++r) {
        square[r] = r < matrix.rows ? load_first(matrix.row(r) + first, left) : Floats{};
      }
      transpose(square);
      SEMICRF_UNROLL
      for (int n = 0; n < kWidth; ++n) {
        if (n < left) store(panel + (first + n) * kWidth, square[n]);
      }
    }
  }

  const int64_t unit_stride_;
  const Buffer<float> words_;
  const Buffer<float> units_;
};

}  // namespace semicrf::SEMICRF_ISA
