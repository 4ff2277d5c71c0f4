"""The transformer layers. Tokens are [batch, rows (time), columns (frequency, tracks), width]."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable
from torch.nn import functional

from .config import NetworkConfig
from .frugal import recomputed, through
from .parts import Job

_INITIAL_SCALE = 0.01
# On a CPU a block takes at most this many values at a time. The allocator then reuses the memory of
# its activations instead of mapping fresh pages; much smaller parts slow the products down.
_CPU_VALUES = 2300 * 256
# With few threads, each takes whole parts of this size.
_THREAD_VALUES = 750 * 256


class _RmsNorm(torch.autograd.Function):
    """Without a gain. Its backward needs only the output, which the next layer keeps anyway."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        norm = torch.linalg.vector_norm(x, dim=-1, keepdim=True)
        factor = (norm.square() / x.shape[-1] + 1e-6).rsqrt()
        output = x * factor
        ctx.save_for_backward(output, factor)
        return output

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        output, factor = ctx.saved_tensors
        along = (gradient * output).mean(-1, keepdim=True)
        return torch.addcmul(gradient, output, along, value=-1).mul_(factor)


def _scaled(layer: nn.Linear, scale: Tensor) -> partial[Tensor]:
    """`scale * layer(x)`. Scaling the weights instead spares a pass, and a saved activation."""
    return partial(functional.linear, weight=layer.weight * scale[:, None], bias=layer.bias * scale)


class AxialBlock(nn.Module):
    """Attention along one axis, then a feed-forward step.

    Without `keeps_hidden`, backward computes the widest activation again: two fifths less memory
    for a tenth more products.
    """

    def __init__(self, config: NetworkConfig, keeps_hidden: bool = True) -> None:
        super().__init__()
        self.keeps_hidden = keeps_hidden
        width, hidden = config.width, config.width * config.hidden_factor
        self.heads = config.heads
        self.query, self.key, self.value = (nn.Linear(width, width, bias=False) for _ in range(3))
        self.mix = nn.Linear(width, width)
        self.expand = nn.Linear(width, hidden)
        self.contract = nn.Linear(hidden, width)
        self.attention_scale = nn.Parameter(torch.full((width,), _INITIAL_SCALE))
        self.feed_forward_scale = nn.Parameter(torch.full((width,), _INITIAL_SCALE))
        for projection in self.query, self.key, self.value:
            nn.init.xavier_uniform_(projection.weight)

    def forward(self, x: Tensor, memory: Tensor | None = None, recompute: bool = False) -> Tensor:
        """x [sequences, length, width] attends to memory [sequences, any length, width], or to
        itself. With `recompute`, only these two are kept for backward.
        """
        mix = _scaled(self.mix, self.attention_scale)
        contract = _scaled(self.contract, self.feed_forward_scale)

        def transform(x: Tensor, memory: Tensor | None = None) -> Tensor:
            x = x.contiguous()
            x = x + mix(self._attend(x, x if memory is None else memory.contiguous()))
            if self.keeps_hidden:
                return x + through(contract, functional.gelu, self._expanded(x))
            return x + through(contract, lambda x: functional.gelu(self._expanded(x)), x)

        inputs = [x] if memory is None else [x, memory]
        run = partial(recomputed, transform) if recompute else transform
        if not x.is_cpu or torch.compiler.is_compiling() or x.numel() <= _CPU_VALUES:
            return run(*inputs)
        count, threads = min(-(-x.numel() // _THREAD_VALUES), len(x)), torch.get_num_threads()
        if not torch.is_autocast_enabled("cpu") and (threads == 1 or 3 * threads <= count):
            layers = self.query, self.key, self.value, self.expand
            weights = [p for layer in layers for p in layer.parameters()]
            weights += [*mix.keywords.values(), *contract.keywords.values()]
            return Job(transform, count, recompute).run(inputs, weights)
        parts = (side.chunk(-(-x.numel() // _CPU_VALUES)) for side in inputs)
        return torch.cat([run(*part) for part in zip(*parts, strict=True)])

    def _expanded(self, x: Tensor) -> Tensor:
        return self.expand(_RmsNorm.apply(x))

    def _attend(self, x: Tensor, memory: Tensor) -> Tensor:
        projected = through(self.query, _RmsNorm.apply, x), self.key(memory), self.value(memory)
        query, key, value = (p.unflatten(2, (self.heads, -1)).transpose(1, 2) for p in projected)
        return functional.scaled_dot_product_attention(query, key, value).transpose(1, 2).flatten(2)


class EncoderLayer(nn.Module):
    def __init__(self, config: NetworkConfig) -> None:
        super().__init__()
        self.frequency = AxialBlock(config)
        self.time = AxialBlock(config, keeps_hidden=False)

    def forward(self, tokens: Tensor, first_column: int = 0, recompute: bool = False) -> Tensor:
        """The outputs for the columns from `first_column` on.

        Both blocks take their keys and values from the layer's input, not normalised.
        """
        batch = tokens.shape[0]
        wanted = tokens[:, :, first_column:] if first_column else tokens
        memory = tokens.flatten(0, 1) if first_column else None
        x = self.frequency(wanted.flatten(0, 1), memory, recompute).unflatten(0, (batch, -1))
        x, memory = (side.transpose(1, 2).flatten(0, 1) for side in (x, wanted))
        x = self.time(x, memory, recompute)
        return x.unflatten(0, (batch, -1)).transpose(1, 2)
