"""The transformer layers. Tokens are [batch, rows (time), columns (frequency, tracks), width]."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from semicrf_kernels.layers import BlockWeights, axial_block, is_plain, products_for, rms_norm

from .config import NetworkConfig
from .recompute import Recompute, apply_after, recomputed
from .residual import Tokens, added, columns_from, values_of

TIME = 1  # the axes of the tokens
FREQUENCY = 2
_INITIAL_SCALE = 0.01

Layer = Callable[[Tensor], Tensor]


class BlockLayers(NamedTuple):
    """A block's linear layers. `mix` and `contract` include their scales."""

    query: Layer
    key: Layer
    value: Layer
    mix: Layer
    expand: Layer
    contract: Layer

    @classmethod
    def of(cls, weights: BlockWeights) -> BlockLayers:
        def linear(weight: Tensor, bias: Tensor | None = None) -> Layer:
            return partial(functional.linear, weight=weight, bias=bias)

        key, value = weights.key_value.chunk(2)
        return cls(
            query=linear(weights.query),
            key=linear(key),
            value=linear(value),
            mix=linear(weights.mix, weights.mix_bias),
            expand=linear(weights.expand, weights.expand_bias),
            contract=linear(weights.contract, weights.contract_bias),
        )


def attend(query: Tensor, key: Tensor, value: Tensor, heads: int, axis: int) -> Tensor:
    """Attention along one axis of the tokens. The other axis joins the batch or the heads."""

    def by_head(x: Tensor) -> Tensor:
        sequences = x.flatten(2) if axis == TIME else x.flatten(0, 1)
        return sequences.unflatten(2, (-1, x.shape[3] // heads)).transpose(1, 2)

    attended = functional.scaled_dot_product_attention(by_head(query), by_head(key), by_head(value))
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
        self,
        x: Tokens,
        memory: Tensor | None = None,
        recompute: int = Recompute.CHEAP,
        axis: int = FREQUENCY,
    ) -> Tokens:
        """The tokens x attend along `axis` to the tokens of `memory`, or to themselves."""
        if not all(is_plain(layer, nn.Linear) for layer in self.children()):
            layers = self._modules_as_layers()
        else:
            weights = self.weights()
            products = products_for(values_of(x), memory, *weights)
            if products is not None and isinstance(x, Tensor):
                return axial_block(
                    x.transpose(axis, FREQUENCY),
                    None if memory is None else memory.transpose(axis, FREQUENCY),
                    weights,
                    self.heads,
                    products,
                    saves_attention=recompute < Recompute.BLOCKS,
                    saves_hidden=self.keeps_hidden or recompute != Recompute.CHEAP,
                ).transpose(axis, FREQUENCY)
            layers = BlockLayers.of(weights)
        if recompute >= Recompute.BLOCKS:
            plain = partial(self.plain, layers=layers, level=Recompute.NOTHING, axis=axis)
            return recomputed(plain, x, memory)
        return self.plain(x, memory, layers, recompute, axis)

    def _modules_as_layers(self) -> BlockLayers:
        """For a block in which a layer has an adapter or a hook."""
        return BlockLayers(
            query=self.query,
            key=self.key,
            value=self.value,
            mix=lambda x: self.mix(x) * self.attention_scale.to(x.dtype),
            expand=self.expand,
            contract=lambda x: self.contract(x) * self.feed_forward_scale.to(x.dtype),
        )

    def plain(
        self, x: Tokens, memory: Tensor | None, layers: BlockLayers, level: int, axis: int
    ) -> Any:
        """The block in plain PyTorch, which is what the kernel `axial_block` computes."""
        inputs = values_of(x).contiguous()
        memory = inputs if memory is None else memory.contiguous()
        # In 16 bits a norm's result is small enough to keep.
        norm_level = level if inputs.itemsize > 2 else Recompute.NOTHING
        query = apply_after(layers.query, rms_norm, inputs, norm_level)
        attended = attend(query, layers.key(memory), layers.value(memory), self.heads, axis)
        x = added(x, layers.mix(attended))

        def expand(x: Tensor) -> Tensor:
            return layers.expand(rms_norm(x))

        middle = values_of(x)
        if self.keeps_hidden:
            step = apply_after(layers.contract, functional.gelu, expand(middle), level)
        else:
            step = apply_after(layers.contract, lambda x: functional.gelu(expand(x)), middle, level)
        return added(x, step)


class EncoderLayer(nn.Module):
    def __init__(self, config: NetworkConfig) -> None:
        super().__init__()
        self.frequency = AxialBlock(config)
        self.time = AxialBlock(config, keeps_hidden=False)

    def forward(
        self, tokens: Tokens, first_column: int = 0, recompute: int = Recompute.CHEAP
    ) -> Tokens:
        """The outputs for the columns from `first_column` on.

        Both blocks take their keys and values from the layer's input, not normalised.
        """
        wanted = columns_from(tokens, first_column) if first_column else tokens
        x = self.frequency(wanted, values_of(tokens) if first_column else None, recompute)
        return self.time(x, values_of(wanted), recompute, TIME)
