"""The transformer layers. Tokens are [batch, rows (time), columns (frequency, tracks), width]."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional

from .config import NetworkConfig

_INITIAL_SCALE = 0.01
# On a CPU a block takes this many values at a time. Its activations then stay in cache, and the
# allocator reuses their memory instead of mapping fresh pages.
_CPU_VALUES = 900 * 256


def _rms(x: Tensor) -> Tensor:
    norm = torch.linalg.vector_norm(x, dim=-1, keepdim=True)
    return x * (norm.square() / x.shape[-1] + 1e-6).rsqrt()


class AxialBlock(nn.Module):
    """Attention along one axis, then a feed-forward step."""

    def __init__(self, config: NetworkConfig) -> None:
        super().__init__()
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

    def forward(self, x: Tensor, memory: Tensor) -> Tensor:
        """x [sequences, length, width] attends to memory [sequences, any length, width]."""
        if not x.is_cpu or torch.compiler.is_compiling():
            return self._transform(x, memory)
        size = max(1, _CPU_VALUES // x[0].numel())
        parts = zip(x.split(size), memory.split(size), strict=True)
        return torch.cat([self._transform(*part) for part in parts])

    def _transform(self, x: Tensor, memory: Tensor) -> Tensor:
        x, memory = x.contiguous(), memory.contiguous()
        projected = self.query(_rms(x)), self.key(memory), self.value(memory)
        query, key, value = (p.unflatten(2, (self.heads, -1)).transpose(1, 2) for p in projected)
        attended = functional.scaled_dot_product_attention(query, key, value)
        x = torch.addcmul(x, self.attention_scale, self.mix(attended.transpose(1, 2).flatten(2)))
        hidden = functional.gelu(self.expand(_rms(x)))
        return torch.addcmul(x, self.feed_forward_scale, self.contract(hidden))


class EncoderLayer(nn.Module):
    def __init__(self, config: NetworkConfig) -> None:
        super().__init__()
        self.frequency = AxialBlock(config)
        self.time = AxialBlock(config)

    def forward(self, tokens: Tensor, first_column: int = 0) -> Tensor:
        """The outputs for the columns from `first_column` on.

        Both blocks take their keys and values from the layer's input, not normalised.
        """
        batch = tokens.shape[0]
        wanted = tokens[:, :, first_column:] if first_column else tokens
        x = self.frequency(wanted.flatten(0, 1), tokens.flatten(0, 1)).unflatten(0, (batch, -1))
        x = self.time(x.transpose(1, 2).flatten(0, 1), wanted.transpose(1, 2).flatten(0, 1))
        return x.unflatten(0, (batch, -1)).transpose(1, 2)
