// The axial block of interface.h, backward.
//
// Each share of the sequences goes a group at a time, as forward does. A name that begins with `of`
// is a gradient. For a linear map y = x W^T + b, the gradient of x is (of y) W, that of W is
// (of y)^T x, and that of b is the sum of the rows of (of y).
#pragma once

#include "block_forward.h"

namespace semicrf::SEMICRF_ISA {

struct BlockGradientSums {
  BlockGradientSums(const SemicrfBlock& block, const SemicrfBlockWeights& result, int64_t shares)
      : query(result.query, block.width, block.width, shares),
        key_value(result.key_value, 2 * block.width, block.width, shares),
        mix(result.mix, block.width, block.width, shares),
        expand(result.expand, block.hidden, block.width, shares),
        contract(result.contract, block.width, block.hidden, shares) {}

  template <class Visit>
  void for_each(Visit visit) const {
    visit(query);
    visit(key_value);
    visit(mix);
    visit(expand);
    visit(contract);
  }

  const LinearGradient query;
  const LinearGradient key_value;
  const LinearGradient mix;
  const LinearGradient expand;
  const LinearGradient contract;
};

// One thread's memory and steps.
template <class Number>
class BlockBackward {
 public:
  BlockBackward(const SemicrfBlock& block, const BlockWeights<Number>& weights,
                const BlockGradientSums& sums, int64_t sequences)
      : block_(block),
        weights_(weights),
        sums_(sums),
        forward_(block, weights, sequences),
        queries_(sequences * block.queries),
        keys_(sequences * block.keys),
        tokens_(greater(queries_, keys_)),
        of_stream_(queries_, block.width),
        of_branch_(tokens_, block.width),
        of_query_(queries_, block.width),
        of_key_value_(keys_, 2 * block.width),
        of_hidden_(queries_, lesser(kSpan, block.hidden)),
        activated_(queries_, lesser(kSpan, block.hidden)),
        gradient_rows_(tokens_, 2 * block.width),
        gradient_columns_(2 * block.width, tokens_),
        input_rows_(queries_, block.width),
        input_columns_(block.width, tokens_),
        hidden_rows_(queries_, kSpan),
        hidden_columns_(kSpan, queries_) {}

  void run(int64_t share, Range group, const SemicrfBlockGradients& gradients) const {
    const Activations found = forward_.activations(group);
    if (!block_.saved_attention) forward_.attend(group, found);

    // Each half adds the gradient through its branch to that of the residual stream.
    const Matrix of_stream =
        read_group(of_stream_, gradients.output, block_, group, block_.queries);
    through_feed_forward(share, group, found.middle, of_stream);
    const Activations of = through_attention(share, group, found, of_stream);

    const Matrix input = forward_.read_input(group);
    const Matrix normed = forward_.norm(input);
    const Matrix of_normed = of_branch_.matrix(input.rows);
    through_linear(share, weights_.query, sums_.query, normed, of.query, of_normed);
    add_norm_gradient(of_stream, of_normed, normed, forward_.gains());

    const Matrix memory = forward_.read_memory(group, input);
    const bool is_own = !block_.memory.data;
    const Matrix of_memory = is_own ? of_stream : of_branch_.matrix(memory.rows);
    through_linear(share, weights_.key_value, sums_.key_value, memory, of.key_value, of_memory,
                   is_own ? of_stream : kNothing);
    if (!is_own) write_group(gradients.memory, of_memory, block_, group);
    write_group(gradients.input, of_stream, block_, group);
  }

 private:
  void through_feed_forward(int64_t share, Range group, Matrix middle, Matrix of_stream) const {
    const Matrix normed = forward_.norm(middle);
    const Factor<Number> normed_rows =
        block_.saved_hidden ? Factor<Number>{} : input_rows_.rows(normed);
    const Factor<Number> normed_columns = input_columns_.columns(normed);
    const Factor<Number> of_output_rows = gradient_rows_.rows(of_stream);
    const Factor<Number> of_output_columns = gradient_columns_.columns(of_stream);
    sums_.contract.add_to_bias(share, of_stream);

    const Matrix of_normed = of_branch_.matrix(middle.rows);
    for (int64_t first = 0; first < block_.hidden; first += kSpan) {
      const Matrix hidden = forward_.hidden(group, first);
      if (!block_.saved_hidden) forward_.expand(hidden, normed_rows, first);
      const Matrix of_hidden = of_hidden_.matrix(hidden.rows, hidden.columns);
      const Matrix activated = activated_.matrix(hidden.rows, hidden.columns);
      multiply(of_hidden, of_output_rows, weights_.contract.backward().some_lines(first, kSpan));
      apply_gelu_backward(activated, of_hidden, hidden);

      const Matrix of_contract = sums_.contract.weight(share).some_columns(first, kSpan);
      multiply_add(of_contract, of_output_columns, hidden_columns_.columns(activated));
      const Matrix of_expand = sums_.expand.weight(share).some_rows(first, kSpan);
      sums_.expand.add_to_bias(share, of_hidden, first);
      multiply_add(of_expand, hidden_columns_.columns(of_hidden), normed_columns);
      multiply(of_normed, hidden_rows_.rows(of_hidden), weights_.expand.backward().span(first),
               first ? of_normed : kNothing);
    }
    add_norm_gradient(of_stream, of_normed, normed, forward_.gains());
  }

  // From the gradient of the middle to those of the queries, keys and values.
  Activations through_attention(int64_t share, Range group, const Activations& found,
                                Matrix of_middle) const {
    const Activations of = {of_query_.matrix(found.query.rows),
                            of_key_value_.matrix(found.key_value.rows),
                            of_branch_.matrix(found.attended.rows), of_middle};
    through_linear(share, weights_.mix, sums_.mix, found.attended, of.middle, of.attended);
    for (int64_t sequence = 0; sequence < group.size(); ++sequence) {
      for (int64_t index = 0; index < block_.heads; ++index) {
        forward_.attention().backward(found.head(block_, sequence, index),
                                      of.head(block_, sequence, index));
      }
    }
    return of;
  }

  // Adds to the map's own gradients, and writes `start` plus the gradient of its input.
  void through_linear(int64_t share, const PackedLinear<Number>& linear, const LinearGradient& sums,
                      Matrix input, Matrix of_output, Matrix of_input,
                      Matrix start = kNothing) const {
    sums.add_to_bias(share, of_output);
    multiply_add(sums.weight(share), gradient_columns_.columns(of_output),
                 input_columns_.columns(input));
    multiply(of_input, gradient_rows_.rows(of_output), linear.backward(), start);
  }

  const SemicrfBlock& block_;
  const BlockWeights<Number>& weights_;
  const BlockGradientSums& sums_;
  const BlockForward<Number> forward_;
  const int64_t queries_;  // in the largest group
  const int64_t keys_;
  const int64_t tokens_;  // the greater of those two
  const Scratch of_stream_;
  const Scratch of_branch_;
  const Scratch of_query_;
  const Scratch of_key_value_;
  const Scratch of_hidden_;
  const Scratch activated_;
  const Packer<Number> gradient_rows_;
  const Packer<Number> gradient_columns_;
  const Packer<Number> input_rows_;
  const Packer<Number> input_columns_;
  const Packer<Number> hidden_rows_;
  const Packer<Number> hidden_columns_;
};

template <class Number>
int block_backward(const SemicrfContext& context, const SemicrfBlock& block,
                   const SemicrfBlockGradients& gradients) {
  is_out_of_memory = false;
  const int64_t sequences = block.batch * block.sequences;
  const int64_t shares = lesser<int64_t>(context.threads, sequences);
  const BlockGradientSums sums(block, gradients.weights, shares);
  const BlockWeights<Number> weights(block, true);
  if (const int status = weights.pack(context)) return status;

  const int64_t size = group_size(context, block);
  const auto make_worker = [&] { return BlockBackward<Number>(block, weights, sums, size); };
  const auto run_share = [&](const BlockBackward<Number>& worker, int64_t share) {
    sums.for_each([&](const LinearGradient& gradient) { gradient.clear(share); });
    const Range own = share_of(sequences, share, shares);
    for (int64_t first = own.begin; first < own.end; first += size) {
      worker.run(share, {first, lesser(first + size, own.end)}, gradients);
    }
  };
  if (const int status = for_each_task(context, shares, make_worker, run_share)) return status;

  return for_each_share(context, [&](int64_t part, int64_t parts) {
    sums.for_each([&](const LinearGradient& gradient) { gradient.add_up(part, parts); });
  });
}

}  // namespace semicrf::SEMICRF_ISA
