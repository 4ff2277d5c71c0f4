"""Learned Fourier features of grid coordinates."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from semicrf_kernels.layers import call_layer, is_plain

from .recompute import Recompute, recomputed


class PositionEmbedding(nn.Module):
    def __init__(self, dimensions: int, width: int) -> None:
        super().__init__()
        self.phases = nn.Linear(dimensions, width)
        self.expand = nn.Linear(width, 4 * width)
        self.contract = nn.Linear(4 * width, width)
        nn.init.normal_(self.phases.weight)
        nn.init.uniform_(self.phases.bias, -math.pi, math.pi)

    def forward(self, *axes: Tensor, recompute: int = Recompute.CHEAP) -> Tensor:
        """The embedding of every combination of the axes' values, [*lengths, width]."""
        return recomputed(
            lambda: call_layer(self.contract, self.hidden(*axes)), when=recompute >= Recompute.CHEAP
        )

    def hidden(self, *axes: Tensor) -> Tensor:
        grid = torch.stack(torch.meshgrid(*(axis.float() for axis in axes), indexing="ij"), -1)
        # Phases run into the hundreds, which 16 bits (or TF32) cannot hold to a useful precision.
        dtype = self.phases.weight.dtype
        if is_plain(self.phases, nn.Linear):
            phases = (grid[..., None, :] * self.phases.weight).sum(-1) + self.phases.bias
        else:
            with torch.autocast(grid.device.type, enabled=False):
                phases = self.phases(grid.to(dtype))
        features = phases.cos() * math.sqrt(2 / phases.shape[-1])
        return nn.functional.gelu(call_layer(self.expand, features.to(dtype)))
