// One head of attention on one sequence, forward and backward, in float32:
//
//   result = softmax(query @ key^T / sqrt(width)) @ value
//
// It takes a few vectors of queries at a time. The lanes of a vector are queries, so the softmax
// needs no sum across lanes. Backward computes the softmax again, so forward keeps nothing.
#pragma once

#include "activations.h"
#include "product.h"

namespace semicrf::SEMICRF_ISA {

// The head's columns of each matrix, or of its gradient.
struct Head {
  Matrix query;  // [queries, width]
  Matrix key;    // [keys, width]
  Matrix value;  // [keys, width]
  Matrix result;
};

class Attention {
 public:
  Attention(int64_t keys, int64_t width)
      : scale_(1 / sqrt(double(width))),
        keys_(keys, width),
        values_(keys, width),
        transposed_(kQueries, width),
        packed_(width, kQueries),
        weights_(keys, kQueries),
        score_gradients_(keys, kQueries) {}

  void forward(const Head& head) const {
    const Matrix key = copied(keys_, head.key);
    const Matrix value = copied(values_, head.value);
    for (int64_t first = 0; first < head.query.rows; first += kQueries) {
      const Matrix weights = find_weights(key, head.query.some_rows(first, kQueries));
      multiply(head.result.some_rows(first, kQueries), columns_of(weights), columns_of(value));
    }
  }

  // Reads gradient.result, and writes the three other gradients.
  void backward(const Head& head, const Head& gradient) const {
    const Matrix key = copied(keys_, head.key);
    const Matrix value = copied(values_, head.value);
    for (int64_t first = 0; first < head.query.rows; first += kQueries) {
      const Matrix query = head.query.some_rows(first, kQueries);
      const Matrix of_result = gradient.result.some_rows(first, kQueries);
      const Matrix weights = find_weights(key, query);
      const Matrix of_scores = inner_products(score_gradients_, value, of_result);
      softmax_backward(of_scores, weights);

      const Matrix value_so_far = first ? gradient.value : kNothing;
      const Matrix key_so_far = first ? gradient.key : kNothing;
      multiply(gradient.value, rows_of(weights), packed_.columns(of_result), value_so_far);
      multiply(gradient.key, rows_of(of_scores), packed_.columns(query), key_so_far);
      multiply(gradient.query.some_rows(first, kQueries), columns_of(of_scores), columns_of(key));
    }
  }

 private:
  static constexpr int64_t kQueries = 64;  // at a time

  // In the block's matrices, a head's rows are so far apart that they share a few sets of the
  // cache. The copy has zeros up to whole vectors.
  static Matrix copied(const Scratch& scratch, Matrix matrix) {
    const Matrix copy = scratch.matrix(matrix.rows);
    for (int64_t r = 0; r < matrix.rows; ++r) {
      for (int64_t c = 0; c < matrix.columns; c += kWidth) {
        store(copy.row(r) + c, load_first(matrix.row(r) + c, matrix.columns - c));
      }
    }
    return copy;
  }

  // [keys, queries], with zeros up to whole vectors.
  Matrix inner_products(const Scratch& scratch, Matrix by_key, Matrix by_query) const {
    Factor<Float32> queries = transposed_.transposed_rows(by_query);
    queries.lines = round_up(by_query.rows, kWidth);
    multiply(scratch.matrix(by_key.rows, queries.lines), rows_of(by_key), queries);
    return scratch.matrix(by_key.rows, by_query.rows);
  }

  Matrix find_weights(Matrix key, Matrix query) const {
    const Matrix scores = inner_products(weights_, key, query);
    for (int64_t column = 0; column < scores.columns; column += kWidth) {
      softmax(scores.some_columns(column, kWidth));
    }
    return scores;
  }

  // In place, down each column of one vector.
  void softmax(Matrix scores) const {
    const Floats peak = column_peaks(scores);
    const float exponent = scale_ * float(kLog2E);
    Floats sum = {};
    for (int64_t key = 0; key < scores.rows; ++key) {
      const Floats weight = exp2_negative((load(scores.row(key)) - peak) * exponent);
      store(scores.row(key), weight);
      sum += weight;
    }
    const Floats inverse = 1 / sum;
    for (int64_t key = 0; key < scores.rows; ++key) {
      store(scores.row(key), load(scores.row(key)) * inverse);
    }
  }

  static Floats column_peaks(Matrix scores) {
    Floats even = load(scores.row(scores.rows - 1));
    Floats odd = even;
    for (int64_t key = 0; key + 1 < scores.rows; key += 2) {
      even = higher(even, load(scores.row(key)));
      odd = higher(odd, load(scores.row(key + 1)));
    }
    return higher(even, odd);
  }

  // From the gradient of the weights to that of query @ key^T, in place.
  void softmax_backward(Matrix gradient, Matrix weights) const {
    for (int64_t column = 0; column < weights.columns; column += kWidth) {
      Floats mean = {};
      for (int64_t key = 0; key < weights.rows; ++key) {
        mean += load(weights.row(key) + column) * load(gradient.row(key) + column);
      }
      for (int64_t key = 0; key < weights.rows; ++key) {
        float* place = gradient.row(key) + column;
        store(place, (load(place) - mean) * load(weights.row(key) + column) * scale_);
      }
    }
  }

  const float scale_;
  const Scratch keys_;
  const Scratch values_;
  const Packer<Float32> transposed_;
  const Packer<Float32> packed_;
  const Scratch weights_;
  const Scratch score_gradients_;
};

}  // namespace semicrf::SEMICRF_ISA
