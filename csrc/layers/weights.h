// What the threads of one call share: each linear map's packed weights, and its gradient's sums.
//
// Work whose results are added up is cut into as many fixed shares as there are threads. Each share
// has its own sums, and those are added in order. So the bits do not depend on which thread took
// which share.
#pragma once

#include "interface.h"
#include "product.h"
#include "tasks.h"

namespace semicrf::SEMICRF_ISA {

// A linear map's weights as right factors: `forward` gives its outputs, and `backward` the gradient
// of its inputs. Only those that are wanted have memory.
template <class Number>
class PackedLinear {
 public:
  PackedLinear(const SemicrfLinear& linear, int64_t outputs, int64_t inputs, bool with_forward,
               bool with_backward)
      : weight_(contiguous(linear.weight, outputs, inputs)),
        bias_(linear.bias),
        forward_lines_(with_forward ? outputs : 0),
        backward_lines_(with_backward ? inputs : 0),
        forward_(forward_lines_, inputs),
        backward_(backward_lines_, outputs) {}

  void pack(int64_t share, int64_t shares) const {
    const Range outputs = share_of(forward_lines_, share, shares, kWidth);
    if (outputs.size()) forward_.pack_transposed_rows(weight_, outputs.begin, outputs.size());
    const Range inputs = share_of(backward_lines_, share, shares, kWidth);
    if (inputs.size()) backward_.pack_columns(weight_, inputs.begin, inputs.size());
  }

  Factor<Number> forward() const { return forward_.panels(weight_.rows, weight_.columns); }
  Factor<Number> backward() const { return backward_.panels(weight_.columns, weight_.rows); }

  // The start of a product for the outputs from `first` on.
  Matrix bias(int64_t first = 0) const { return bias_ ? repeated(bias_ + first) : kNothing; }

 private:
  const Matrix weight_;
  const float* const bias_;
  const int64_t forward_lines_;
  const int64_t backward_lines_;
  const Packer<Number> forward_;
  const Packer<Number> backward_;
};

// Each share's sums for the gradient of a linear map. The first share adds the weight's up in
// the result itself. The bias's sums are in float64.
class LinearGradient {
 public:
  LinearGradient(const SemicrfLinear& result, int64_t outputs, int64_t inputs, int64_t shares)
      : result_(result),
        outputs_(outputs),
        inputs_(inputs),
        shares_(shares),
        weights_((shares - 1) * outputs * inputs),
        biases_(result.bias ? shares * round_up(outputs, kWidth) : 0) {}

  Matrix weight(int64_t share) const {
    const float* sums = share ? &weights_[(share - 1) * outputs_ * inputs_] : result_.weight;
    return contiguous(sums, outputs_, inputs_);
  }

  void clear(int64_t share) const {
    memset(weight(share).data, 0, outputs_ * inputs_ * sizeof(float));
    if (result_.bias) memset(bias(share), 0, round_up(outputs_, kWidth) * sizeof(double));
  }

  // From the gradient of the outputs from `first` on.
  void add_to_bias(int64_t share, Matrix of_outputs, int64_t first = 0) const {
    if (result_.bias) add_rows(bias(share) + first, of_outputs);
  }

  // Adds all shares into the result, for one of `parts` parts of the outputs.
  void add_up(int64_t part, int64_t parts) const {
    const Range rows = share_of(outputs_, part, parts);
    for (int64_t share = 1; share < shares_; ++share) {
      add_values(weight(0).row(rows.begin), weight(share).row(rows.begin), rows.size() * inputs_);
    }
    if (!result_.bias) return;
    for (int64_t output = rows.begin; output < rows.end; ++output) {
      double sum = 0;
      for (int64_t share = 0; share < shares_; ++share) sum += bias(share)[output];
      result_.bias[output] = sum;
    }
  }

 private:
  double* bias(int64_t share) const { return &biases_[share * round_up(outputs_, kWidth)]; }

  const SemicrfLinear result_;
  const int64_t outputs_;
  const int64_t inputs_;
  const int64_t shares_;
  const Buffer<float> weights_;
  const Buffer<double> biases_;
};

}  // namespace semicrf::SEMICRF_ISA
