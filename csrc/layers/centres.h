// Each sequence's mean row, and its product with the weights in float32.
//
// Only a row's difference from that centre is rounded. Every sum here has one order, whichever
// sequences are taken together.
#pragma once

#include "interface.h"
#include "product.h"

namespace semicrf::SEMICRF_ISA {

// Their rows are padded as the weights are, with zeros.
class Centres {
 public:
  explicit Centres(const SemicrfInt8Linear& layer)
      : sequences(layer.exact ? layer.rows / layer.length : 0),
        layer_(layer),
        inputs_(ceil_div<int64_t>(layer.inputs, kBlock) * kBlock),
        outputs_(ceil_div<int64_t>(layer.outputs, kBlock) * kBlock),
        means_(sequences * inputs_),
        products_(sequences * outputs_) {}

  const int64_t sequences;  // none if the layer is not centred

  float* mean(int64_t sequence) const { return means_.data() + sequence * inputs_; }
  float* product(int64_t sequence) const { return products_.data() + sequence * outputs_; }

  // For up to kTileRows sequences from this one on.
  void compute(int64_t first) const {
    const int count = lesser<int64_t>(kTileRows, sequences - first);
    const float* means[kTileRows];
    for (int r = 0; r < kTileRows; ++r) {
      if (r < count) average(first + r);
      means[r] = mean(first + lesser(r, count - 1));
    }
    for (int64_t column = 0; column < outputs_; column += kTileVectors * kLanes<float>) {
      multiply(means, first, count, column);
    }
  }

 private:
  void average(int64_t sequence) const {
    const int64_t inputs = layer_.inputs, length = layer_.length;
    float* sums = mean(sequence);
    memset(sums, 0, inputs_ * sizeof(float));
    const float* row = layer_.input + sequence * length * inputs;
    const float share = 1.0f / length;
    for (int64_t n = 0; n < length; ++n, row += inputs) {
      int64_t place = 0;
      for (; place + kLanes<float> <= inputs; place += kLanes<float>) {
        store(sums + place, load(sums + place) + share * load(row + place));
      }
      for (; place < inputs; ++place) sums[place] += share * row[place];
    }
  }

  const float* weights_of(int64_t column) const {
    return layer_.exact + column / kPanel * inputs_ * kPanel + column % kPanel;
  }

  void multiply(const float* (&means)[kTileRows], int64_t first, int count, int64_t column) const {
    const float *left = weights_of(column), *right = weights_of(column + kLanes<float>);
    Vec<float> sums[kTileRows][kTileVectors] = {};
    for (int64_t n = 0; n < inputs_; ++n) {
      const Vec<float> across[] = {load(left + n * kPanel), load(right + n * kPanel)};
      SEMICRF_UNROLL
      for (int r = 0; r < kTileRows; ++r) {
        sums[r][0] += means[r][n] * across[0];
        sums[r][1] += means[r][n] * across[1];
      }
    }
    SEMICRF_UNROLL
    for (int r = 0; r < kTileRows; ++r) {
      if (r >= count) break;
      store(product(first + r) + column, sums[r][0]);
      store(product(first + r) + column + kLanes<float>, sums[r][1]);
    }
  }

  const SemicrfInt8Linear& layer_;
  const int64_t inputs_, outputs_;
  Buffer<float> means_, products_;
};

}  // namespace semicrf::SEMICRF_ISA
