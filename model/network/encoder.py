"""The transformer layers. Tokens are [batch, rows (time), columns (frequency, tracks), width]."""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional

from semicrf_kernels.layers import BlockWeights, axial_block, products_for, rms_norm

from .config import NetworkConfig
from .recompute import Recompute, apply_after, recomputed

_INITIAL_SCALE = 0.01


def attend(query: Tensor, key_value: Tensor, heads: int) -> Tensor:
    """[..., length, width] attends to [..., any length, 2 * width]."""
    key, value = key_value.chunk(2, dim=-1)
    sequences = [x.flatten(0, -3) for x in (query, key, value)]
    by_head = [x.unflatten(2, (heads, -1)).transpose(1, 2) for x in sequences]
    attended = functional.scaled_dot_product_attention(*by_head)
    return attended.transpose(1, 2).reshape(query.shape)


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
        """x [..., length, width] attends to memory [..., any length, width], or to itself."""
        weights = self.weights()
        products = products_for(x, memory, *weights)
        if products is not None:
            is_cheap = recompute == Recompute.CHEAP
            return axial_block(
                x,
                memory,
                weights,
                self.heads,
                products,
                saves_attention=recompute < Recompute.BLOCKS,
                saves_hidden=self.keeps_hidden or not is_cheap,
            )
        if recompute >= Recompute.BLOCKS:
            return recomputed(self.plain, x, memory, weights, Recompute.NOTHING)
        return self.plain(x, memory, weights, recompute)

    def plain(self, x: Tensor, memory: Tensor | None, weights: BlockWeights, level: int) -> Tensor:
        """The block in plain PyTorch, which is what the kernel `axial_block` computes."""
        x = x.contiguous()
        memory = x if memory is None else memory.contiguous()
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
        wanted = tokens[:, :, first_column:] if first_column else tokens
        x = self.frequency(wanted, tokens if first_column else None, recompute)
        by_column = self.time(x.transpose(1, 2), wanted.transpose(1, 2), recompute)
        return by_column.transpose(1, 2)
