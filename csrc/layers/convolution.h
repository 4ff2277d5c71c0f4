// The convolution of interface.h, forward and backward, as products with its windows.
//
// The output's positions are counted through the batch, and a thread takes a strip of them. It
// copies their windows one span at a time, so that no tensor of all windows exists.
#pragma once

#include "weights.h"

namespace semicrf::SEMICRF_ISA {

constexpr int64_t kStripPositions = 32 * kTileRows;

// The windows of a convolution, as the rows of a matrix.
class Windows {
 public:
  explicit Windows(const SemicrfConvolution& layer) : layer_(layer) {}

  int64_t count() const { return layer_.batch * layer_.output_rows * layer_.output_columns; }
  int64_t depth() const { return layer_.size * layer_.size * layer_.inputs; }

  // Two windows share no input if their numbers differ by more than this.
  int64_t reach() const {
    const int64_t rows = (layer_.size - 1) / layer_.row_stride;
    return rows * layer_.output_columns + (layer_.size - 1) / layer_.column_stride;
  }

  // Fills `span` with the strip's windows, from the depth `first` on.
  void read(Matrix span, Range strip, int64_t first) const {
    const auto inside = [&](float* place, int64_t offset, int64_t count) {
      copy_values(place, layer_.input + offset, count);
    };
    const auto outside = [](float* place, int64_t count) {
      memset(place, 0, count * sizeof(float));
    };
    for_each_run(span, strip, first, inside, outside);
  }

  // Adds such a span to the places of an image that it would be read from.
  void add_to(float* image, Matrix span, Range strip, int64_t first) const {
    const auto inside = [&](float* place, int64_t offset, int64_t count) {
      add_values(image + offset, place, count);
    };
    for_each_run(span, strip, first, inside, [](float*, int64_t) {});
  }

 private:
  // Each row of a window is one run of the input's memory, unless it crosses the image's edge.
  template <class Inside, class Outside>
  void for_each_run(Matrix span, Range strip, int64_t first, Inside inside, Outside outside) const {
    const int64_t run = layer_.size * layer_.inputs;
    const int64_t image_row = layer_.input_columns * layer_.inputs;
    const int64_t last = first + span.columns;
    for (int64_t y = first / run; y * run < last; ++y) {
      const Range wanted = {greater<int64_t>(first - y * run, 0), lesser(last - y * run, run)};
      Position at(layer_, strip.begin);
      for (int64_t r = 0; r < span.rows; ++r, at.advance()) {
        float* place = span.row(r) + (y * run + wanted.begin - first);
        const int64_t row = at.row * layer_.row_stride - layer_.top + y;
        const int64_t corner = (at.column * layer_.column_stride - layer_.left) * layer_.inputs;
        const int64_t begin = greater(wanted.begin, -corner);
        const int64_t end = lesser(wanted.end, image_row - corner);
        const bool has_input = row >= 0 && row < layer_.input_rows && begin < end;
        if (!has_input || end - begin < wanted.size()) outside(place, wanted.size());
        if (!has_input) continue;
        const int64_t offset = (at.item * layer_.input_rows + row) * image_row + corner + begin;
        inside(place + (begin - wanted.begin), offset, end - begin);
      }
    }
  }

  // A place in the output.
  struct Position {
    Position(const SemicrfConvolution& layer, int64_t number)
        : layer(layer),
          item(number / layer.output_columns / layer.output_rows),
          row(number / layer.output_columns % layer.output_rows),
          column(number % layer.output_columns) {}

    void advance() {
      if (++column < layer.output_columns) return;
      column = 0;
      if (++row < layer.output_rows) return;
      row = 0;
      ++item;
    }

    const SemicrfConvolution& layer;
    int64_t item;
    int64_t row;
    int64_t column;
  };

  const SemicrfConvolution& layer_;
};

// One thread's memory and steps.
template <class Number>
class ConvolutionForward {
 public:
  ConvolutionForward(const SemicrfConvolution& layer, const PackedLinear<Number>& weights)
      : windows_(layer),
        weights_(weights),
        span_(kStripPositions, kSpan),
        rows_(kStripPositions, kSpan) {}

  void run(Range strip, Matrix output) const {
    const Matrix result = output.some_rows(strip.begin, strip.size());
    for (int64_t first = 0; first < windows_.depth(); first += kSpan) {
      const Matrix span = span_.matrix(result.rows, lesser(kSpan, windows_.depth() - first));
      windows_.read(span, strip, first);
      multiply(result, rows_.rows(span), weights_.forward().span(first),
               first ? result : weights_.bias());
    }
  }

 private:
  const Windows windows_;
  const PackedLinear<Number>& weights_;
  const Scratch span_;
  const Packer<Number> rows_;
};

template <class Number>
class ConvolutionBackward {
 public:
  ConvolutionBackward(const SemicrfConvolution& layer, const PackedLinear<Number>& weights,
                      const LinearGradient& sums)
      : layer_(layer),
        windows_(layer),
        weights_(weights),
        sums_(sums),
        span_(kStripPositions, kSpan),
        span_columns_(kSpan, kStripPositions),
        gradient_rows_(kStripPositions, layer.outputs),
        gradient_columns_(layer.outputs, kStripPositions) {}

  void run(int64_t share, Range strip, const SemicrfLayerGradients& gradients) const {
    const float* given = gradients.output + strip.begin * layer_.outputs;
    const Matrix of_output = contiguous(given, strip.size(), layer_.outputs);
    const Factor<Number> rows = gradient_rows_.rows(of_output);
    const Factor<Number> columns = gradient_columns_.columns(of_output);
    sums_.add_to_bias(share, of_output);
    for (int64_t first = 0; first < windows_.depth(); first += kSpan) {
      const Matrix span = span_.matrix(strip.size(), lesser(kSpan, windows_.depth() - first));
      windows_.read(span, strip, first);
      multiply_add(sums_.weight(share).some_columns(first, kSpan), columns,
                   span_columns_.columns(span));
      if (!gradients.input) continue;
      multiply(span, rows, weights_.backward().some_lines(first, kSpan));
      windows_.add_to(gradients.input, span, strip, first);
    }
  }

 private:
  const SemicrfConvolution& layer_;
  const Windows windows_;
  const PackedLinear<Number>& weights_;
  const LinearGradient& sums_;
  const Scratch span_;  // of the windows, and then of their gradient
  const Packer<Number> span_columns_;
  const Packer<Number> gradient_rows_;
  const Packer<Number> gradient_columns_;
};

template <class Number>
int pack_weights(const SemicrfContext& context, const PackedLinear<Number>& weights) {
  return for_each_share(context,
                        [&](int64_t share, int64_t shares) { weights.pack(share, shares); });
}

template <class Number>
int convolution_forward(const SemicrfContext& context, const SemicrfConvolution& layer,
                        float* output) {
  is_out_of_memory = false;
  const Windows windows(layer);
  const PackedLinear<Number> weights(layer.weights, layer.outputs, windows.depth(), true, false);
  if (const int status = pack_weights(context, weights)) return status;

  const Matrix result = contiguous(output, windows.count(), layer.outputs);
  const int64_t strips = round_up(ceil_div(result.rows, kStripPositions), context.threads);
  const auto make_worker = [&] { return ConvolutionForward<Number>(layer, weights); };
  const auto run_strip = [&](const ConvolutionForward<Number>& worker, int64_t n) {
    worker.run(share_of(result.rows, n, strips, kTileRows), result);
  };
  return for_each_task(context, strips, make_worker, run_strip);
}

// Neighbouring windows add to the same places of the input's gradient. So the positions are cut
// into two bands for each share. The even bands go first and the odd ones after them, and each band
// is long enough to keep its two neighbours apart.
template <class Number>
int convolution_backward(const SemicrfContext& context, const SemicrfConvolution& layer,
                         const SemicrfLayerGradients& gradients) {
  is_out_of_memory = false;
  const Windows windows(layer);
  const int64_t most_shares = windows.count() / (2 * greater(windows.reach(), kStripPositions / 4));
  const int64_t shares = greater<int64_t>(1, lesser<int64_t>(context.threads, most_shares));
  const LinearGradient sums(gradients.weights, layer.outputs, windows.depth(), shares);
  const PackedLinear<Number> weights(layer.weights, layer.outputs, windows.depth(), false,
                                     gradients.input);
  if (const int status = pack_weights(context, weights)) return status;

  const auto make_worker = [&] { return ConvolutionBackward<Number>(layer, weights, sums); };
  for (int parity = 0; parity < 2; ++parity) {
    const auto run_band = [&](const ConvolutionBackward<Number>& worker, int64_t share) {
      if (parity == 0) sums.clear(share);
      const Range band = share_of(windows.count(), 2 * share + parity, 2 * shares);
      for (int64_t first = band.begin; first < band.end; first += kStripPositions) {
        worker.run(share, {first, lesser(first + kStripPositions, band.end)}, gradients);
      }
    };
    if (const int status = for_each_task(context, shares, make_worker, run_band)) return status;
  }
  return for_each_share(context, [&](int64_t part, int64_t parts) { sums.add_up(part, parts); });
}

}  // namespace semicrf::SEMICRF_ISA
