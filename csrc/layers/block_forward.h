// The axial block of interface.h, forward.
//
// A thread takes a group of whole sequences through all steps while they are in its cache. The
// feed-forward layer goes one span of its hidden units at a time. A sequence's result depends
// neither on its group nor on the threads.
#pragma once

#include "attention.h"
#include "weights.h"

namespace semicrf::SEMICRF_ISA {

// How many sequences make a group: about one span of tokens, but a group for every thread.
inline int64_t group_size(const SemicrfContext& context, const SemicrfBlock& block) {
  const int64_t fitting = kSpan / greater(block.queries, block.keys);
  const int64_t for_each_thread = block.batch * block.sequences / context.threads;
  return greater<int64_t>(1, lesser(fitting, for_each_thread));
}

// The tokens of one sequence, which are counted through the batch.
inline Matrix sequence_of(const SemicrfArray& array, const SemicrfBlock& block, int64_t sequence,
                          int64_t length) {
  const int64_t item = sequence / block.sequences;
  const int64_t offset = item * array.stride[0] + sequence % block.sequences * array.stride[1];
  return {static_cast<float*>(array.data) + offset, length, block.width, array.stride[2]};
}

// The processor does not foresee the next token where a sequence runs along time.
inline void copy_tokens(Matrix to, Matrix from) {
  constexpr int kTokensAhead = 4;
  for (int64_t r = 0; r < from.rows; ++r) {
    for (int64_t c = 0; c < from.columns; c += os::kCacheLine / sizeof(float)) {
      prefetch(from.row(r) + c, kTokensAhead * from.stride);
      prefetch(to.row(r) + c, kTokensAhead * to.stride);
    }
    copy_values(to.row(r), from.row(r), from.columns);
  }
}

// The group's tokens, one sequence after the other.
inline Matrix read_group(const Scratch& scratch, const SemicrfArray& array,
                         const SemicrfBlock& block, Range group, int64_t length) {
  const Matrix tokens = scratch.matrix(group.size() * length);
  for (int64_t n = 0; n < group.size(); ++n) {
    copy_tokens(tokens.some_rows(n * length, length),
                sequence_of(array, block, group.begin + n, length));
  }
  return tokens;
}

inline void write_group(const SemicrfArray& array, Matrix tokens, const SemicrfBlock& block,
                        Range group) {
  const int64_t length = tokens.rows / group.size();
  for (int64_t n = 0; n < group.size(); ++n) {
    copy_tokens(sequence_of(array, block, group.begin + n, length),
                tokens.some_rows(n * length, length));
  }
}

// What the first half of the block computes for a group, or the gradients of that.
struct Activations {
  Matrix query;
  Matrix key_value;
  Matrix attended;
  Matrix middle;

  Head head(const SemicrfBlock& block, int64_t sequence, int64_t index) const {
    const int64_t width = block.width / block.heads;
    const Matrix memory = key_value.some_rows(sequence * block.keys, block.keys);
    const auto by_query = [&](Matrix matrix) {
      return matrix.some_rows(sequence * block.queries, block.queries)
          .some_columns(index * width, width);
    };
    return {by_query(query), memory.some_columns(index * width, width),
            memory.some_columns(block.width + index * width, width), by_query(attended)};
  }
};

template <class Number>
struct BlockWeights {
  // Backward needs the forward factors only for what it computes again.
  BlockWeights(const SemicrfBlock& block, bool is_backward)
      : BlockWeights(block, !is_backward || !block.saved_attention,
                     !is_backward || !block.saved_hidden, is_backward) {}

  BlockWeights(const SemicrfBlock& block, bool attends, bool expands, bool is_backward)
      : query(block.weights.query, block.width, block.width, attends, is_backward),
        key_value(block.weights.key_value, 2 * block.width, block.width, attends, is_backward),
        mix(block.weights.mix, block.width, block.width, attends, is_backward),
        expand(block.weights.expand, block.hidden, block.width, expands, is_backward),
        contract(block.weights.contract, block.width, block.hidden, !is_backward, is_backward) {}

  int pack(const SemicrfContext& context) const {
    return for_each_share(context, [&](int64_t share, int64_t shares) {
      query.pack(share, shares);
      key_value.pack(share, shares);
      mix.pack(share, shares);
      expand.pack(share, shares);
      contract.pack(share, shares);
    });
  }

  const PackedLinear<Number> query;
  const PackedLinear<Number> key_value;
  const PackedLinear<Number> mix;
  const PackedLinear<Number> expand;
  const PackedLinear<Number> contract;
};

// One thread's memory and steps. Backward takes the same steps for what was not saved.
template <class Number>
class BlockForward {
 public:
  BlockForward(const SemicrfBlock& block, const BlockWeights<Number>& weights, int64_t sequences)
      : block_(block),
        weights_(weights),
        queries_(sequences * block.queries),
        keys_(sequences * block.keys),
        input_(queries_, block.width),
        memory_(block.memory.data ? keys_ : 0, block.width),
        normed_(queries_, block.width),
        query_(queries_, block.width),
        key_value_(keys_, 2 * block.width),
        attended_(queries_, block.width),
        middle_(queries_, block.width),
        hidden_(queries_, lesser(kSpan, block.hidden)),
        gains_(queries_),
        rows_(greater(queries_, keys_), block.width),
        hidden_rows_(queries_, kSpan),
        attention_(block.keys, block.width / block.heads) {}

  void run(Range group, const SemicrfArray& output) const {
    const Activations found = activations(group);
    attend(group, found);

    const Factor<Number> normed = rows_.rows(norm(found.middle));
    const Matrix result = input_.matrix(found.middle.rows);
    add_bias(result, found.middle, block_.weights.contract.bias);
    for (int64_t first = 0; first < block_.hidden; first += kSpan) {
      const Matrix expanded = hidden(group, first);
      expand(expanded, normed, first);
      const Matrix activated = hidden_.matrix(expanded.rows, expanded.columns);
      apply_gelu(activated, expanded);
      multiply_add(result, hidden_rows_.rows(activated), weights_.contract.forward().span(first));
    }
    write_group(output, result, block_, group);
  }

  // Where the group's activations belong: in the memory for backward, if there is any.
  Activations activations(Range group) const {
    const int64_t queries = group.size() * block_.queries;
    const int64_t keys = group.size() * block_.keys;
    if (!block_.saved_attention) {
      return {query_.matrix(queries), key_value_.matrix(keys), attended_.matrix(queries),
              middle_.matrix(queries)};
    }
    const int64_t width = block_.width;
    const int64_t all_queries = block_.batch * block_.sequences * block_.queries;
    const float* by_query = block_.saved_attention + group.begin * block_.queries * width;
    const float* by_key =
        block_.saved_attention + (3 * all_queries + 2 * group.begin * block_.keys) * width;
    return {contiguous(by_query, queries, width), contiguous(by_key, keys, 2 * width),
            contiguous(by_query + all_queries * width, queries, width),
            contiguous(by_query + 2 * all_queries * width, queries, width)};
  }

  // The same for the span of hidden units from `first` on, before their GELU.
  Matrix hidden(Range group, int64_t first) const {
    const int64_t rows = group.size() * block_.queries;
    const int64_t columns = lesser(kSpan, block_.hidden - first);
    if (!block_.saved_hidden) return hidden_.matrix(rows, columns);
    const int64_t all_queries = block_.batch * block_.sequences * block_.queries;
    const float* span = block_.saved_hidden + first * all_queries;
    return contiguous(span + group.begin * block_.queries * columns, rows, columns);
  }

  // The first half of the block.
  void attend(Range group, const Activations& found) const {
    const Matrix input = read_input(group);
    multiply(found.query, rows_.rows(norm(input)), weights_.query.forward());
    multiply(found.key_value, rows_.rows(read_memory(group, input)), weights_.key_value.forward());
    for (int64_t sequence = 0; sequence < group.size(); ++sequence) {
      for (int64_t index = 0; index < block_.heads; ++index) {
        attention_.forward(found.head(block_, sequence, index));
      }
    }
    add_bias(input, input, block_.weights.mix.bias);
    multiply(found.middle, rows_.rows(found.attended), weights_.mix.forward(), input);
  }

  void expand(Matrix result, const Factor<Number>& normed, int64_t first) const {
    const Factor<Number> weights = weights_.expand.forward().some_lines(first, kSpan);
    multiply(result, normed, weights, weights_.expand.bias(first));
  }

  Matrix read_input(Range group) const {
    return read_group(input_, block_.input, block_, group, block_.queries);
  }

  Matrix read_memory(Range group, Matrix input) const {
    if (!block_.memory.data) return input;
    return read_group(memory_, block_.memory, block_, group, block_.keys);
  }

  // The result and `gains` hold until the next call.
  Matrix norm(Matrix tokens) const {
    const Matrix normed = normed_.matrix(tokens.rows);
    normalise(normed, gains_.data(), tokens, block_.epsilon);
    return normed;
  }

  const float* gains() const { return gains_.data(); }
  const Attention& attention() const { return attention_; }

 private:
  static void add_bias(Matrix result, Matrix tokens, const float* bias) {
    for (int64_t r = 0; r < tokens.rows; ++r) {
      for (int64_t c = 0; c < tokens.columns; c += kWidth) {
        const int64_t left = tokens.columns - c;
        const Floats sum = load_first(tokens.row(r) + c, left) + load_first(bias + c, left);
        store_first(result.row(r) + c, left, sum);
      }
    }
  }

  const SemicrfBlock& block_;
  const BlockWeights<Number>& weights_;
  const int64_t queries_;  // in the largest group
  const int64_t keys_;
  const Scratch input_;  // and later the output
  const Scratch memory_;
  const Scratch normed_;
  const Scratch query_;
  const Scratch key_value_;
  const Scratch attended_;
  const Scratch middle_;
  const Scratch hidden_;
  const Buffer<float> gains_;
  const Packer<Number> rows_;
  const Packer<Number> hidden_rows_;
  const Attention attention_;
};

template <class Number>
int block_forward(const SemicrfContext& context, const SemicrfBlock& block,
                  const SemicrfArray& output) {
  is_out_of_memory = false;
  const BlockWeights<Number> weights(block, false);
  if (const int status = weights.pack(context)) return status;

  const int64_t sequences = block.batch * block.sequences;
  const int64_t size = group_size(context, block);
  return for_each_task(
      context, ceil_div(sequences, size),
      [&] { return BlockForward<Number>(block, weights, size); },
      [&](const BlockForward<Number>& worker, int64_t n) {
        worker.run({n * size, lesser((n + 1) * size, sequences)}, output);
      });
}

}  // namespace semicrf::SEMICRF_ISA
