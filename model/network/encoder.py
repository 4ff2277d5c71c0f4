"""The transformer layers. Tokens are [batch, rows (time), columns (frequency, tracks), width]."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from semicrf_kernels.layers import in_parts, is_worth_dividing, rms_norm

from .config import NetworkConfig
from .recompute import Recompute, apply_after, recomputed

_INITIAL_SCALE = 0.01


class BlockWeights(NamedTuple):
    """A block's parameters as its products take them."""

    query: Tensor
    key_value: Tensor
    mix: Tensor
    mix_bias: Tensor
    expand: Tensor
    expand_bias: Tensor
    contract: Tensor
    contract_bias: Tensor


def attend(query: Tensor, key_value: Tensor, heads: int) -> Tensor:
    """[sequences, length, width] attends to [sequences, any length, 2 * width]."""
    key, value = key_value.chunk(2, dim=2)
    by_head = [x.unflatten(2, (heads, -1)).transpose(1, 2) for x in (query, key, value)]
    return functional.scaled_dot_product_attention(*by_head).transpose(1, 2).flatten(2)


class AxialBlock(nn.Module):
    """Attention along one axis, then a feed-forward step.

    Without `keeps_hidden`, the level CHEAP computes the widest activation again: two fifths less
    memory for a tenth more products.
    """

    keeps_hidden = True  # for a pickled block that is older than this attribute

    def __init__(self, config: NetworkConfig, keeps_hidden: bool = True) -> None:
        super().__init__()
        self.keeps_hidden = keeps_hidden
        width = config.width
        hidden = width * config.hidden_factor
        self.heads = config.heads
        self.query = nn.Linear(width, width, bias=False)
        self.key = nn.Linear(width, width, bias=False)
        self.value = nn.Linear(width, width, bias=False)
        self.mix = nn.Linear(width, width)
        self.expand = nn.Linear(width, hidden)
        self.contract = nn.Linear(hidden, width)
        self.attention_scale = nn.Parameter(torch.full((width,), _INITIAL_SCALE))
        self.feed_forward_scale = nn.Parameter(torch.full((width,), _INITIAL_SCALE))
        for projection in self.query, self.key, self.value:
            nn.init.xavier_uniform_(projection.weight)

    def weights(self) -> BlockWeights:
        """Scaling the weights instead of the outputs spares a pass, and a saved activation."""
        return BlockWeights(
            query=self.query.weight,
            key_value=torch.cat([self.key.weight, self.value.weight]),
            mix=self.mix.weight * self.attention_scale[:, None],
            mix_bias=self.mix.bias * self.attention_scale,
            expand=self.expand.weight,
            expand_bias=self.expand.bias,
            contract=self.contract.weight * self.feed_forward_scale[:, None],
            contract_bias=self.contract.bias * self.feed_forward_scale,
        )

    def forward(
        self, x: Tensor, memory: Tensor | None = None, recompute: int = Recompute.CHEAP
    ) -> Tensor:
        """x [sequences, length, width] attends to memory [sequences, any length, width], or to
        itself.
        """
        inputs = [x] if memory is None else [x, memory]
        is_whole = recompute >= Recompute.BLOCKS
        within = Recompute.NOTHING if is_whole else recompute

        def transform(*tensors: Tensor) -> Tensor:
            sides = [side.contiguous() for side in tensors[: len(inputs)]]
            weights = BlockWeights(*tensors[len(inputs) :])
            return self._transform(sides[0], sides[-1], weights, within)

        run = partial(recomputed, transform, when=is_whole)
        if not is_worth_dividing(x):
            return run(*inputs, *self.weights())
        return in_parts(run, inputs, self.weights(), empty_across(x))

    def _transform(self, x: Tensor, memory: Tensor, weights: BlockWeights, level: int) -> Tensor:
        linear = functional.linear
        query = apply_after(partial(linear, weight=weights.query), rms_norm, x, level)
        attended = attend(query, linear(memory, weights.key_value), self.heads)
        x = x + linear(attended, weights.mix, weights.mix_bias)

        def expand(x: Tensor) -> Tensor:
            return linear(rms_norm(x), weights.expand, weights.expand_bias)

        contract = partial(linear, weight=weights.contract, bias=weights.contract_bias)
        if self.keeps_hidden:
            return x + apply_after(contract, functional.gelu, expand(x), level)
        return x + apply_after(contract, lambda x: functional.gelu(expand(x)), x, level)


def empty_across(like: Tensor) -> Tensor:
    """Contiguous along the other axis, as the next block wants it."""
    sequences, length, width = like.shape
    return like.new_empty(length, sequences, width).transpose(0, 1)


class EncoderLayer(nn.Module):
    def __init__(self, config: NetworkConfig) -> None:
        super().__init__()
        self.frequency = AxialBlock(config)
        self.time = AxialBlock(config, keeps_hidden=False)

    def forward(
        self, tokens: Tensor, first_column: int = 0, recompute: int = Recompute.CHEAP
    ) -> Tensor:
        """The outputs for the columns from `first_column` on.

        Both blocks take their keys and values from the layer's input, not normalised.
        """
        batch = len(tokens)
        wanted = tokens[:, :, first_column:] if first_column else tokens
        memory = tokens.flatten(0, 1) if first_column else None
        x = self.frequency(wanted.flatten(0, 1), memory, recompute).unflatten(0, (batch, -1))
        x = self.time(_columns(x), _columns(wanted), recompute)
        return x.unflatten(0, (batch, -1)).transpose(1, 2)


def _columns(tokens: Tensor) -> Tensor:
    """[batch * columns, rows, width]"""
    return tokens.transpose(1, 2).flatten(0, 1)
