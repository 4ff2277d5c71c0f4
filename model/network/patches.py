"""Strided convolutions from a spectrogram to embeddings of 8 x 4 patches."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from semicrf_kernels.layers import Convolution, convolve, is_training_on_a_cpu

from .config import NetworkConfig
from .position import PositionEmbedding
from .recompute import Recompute, apply_after

FRAMES_PER_ROW = 8
MELS_PER_COLUMN = 4
# Zeros before and after the stem's output.
MEL_PADDING = (2, 1)
TIME_PADDING = (4, 3)
MERGED_SIZE = 5  # of the kernel that the stem and the next convolution make together
_STRIDES = (2, 1), (2, 2), (2, 2), (1, 1)  # (time, frequency)


def _activated(norm: nn.Module, x: Tensor) -> Tensor:
    return nn.functional.gelu(norm(x))


class PatchEmbedding(nn.Module):
    def __init__(self, config: NetworkConfig) -> None:
        super().__init__()
        base = config.base_width
        widths = base, 2 * base, 4 * base, 4 * base, 4 * base
        self.stem = nn.Conv2d(config.learned_windows + 1, base, 3, padding=1)
        self.position = PositionEmbedding(1, base)
        self.convolutions = nn.ModuleList(
            nn.Conv2d(widths[n], widths[n + 1], 3, stride, padding=1)
            for n, stride in enumerate(_STRIDES)
        )
        self.norms = nn.ModuleList(nn.GroupNorm(4, width) for width in widths[1:])

    def forward(self, log_mel: Tensor, recompute: int = Recompute.CHEAP) -> Tensor:
        """[batch, frames, windows, mels] to [batch, rows, columns, width]."""
        kind = log_mel.device.type
        # The sums before each norm can pass float16's range. bfloat16 has float32's.
        reduced = torch.is_autocast_enabled(kind) and torch.get_autocast_dtype(kind) != torch.half
        with torch.autocast(kind, torch.bfloat16, enabled=reduced):
            is_large = min(log_mel.shape[1], log_mel.shape[3]) >= MERGED_SIZE
            is_merged = is_large and is_training_on_a_cpu(log_mel)
            x = self.merged_linear_part(log_mel) if is_merged else self.linear_part(log_mel)
            for convolution, norm in zip(self.convolutions[1:], self.norms, strict=False):
                x = apply_after(
                    partial(convolve, convolution), partial(_activated, norm), x, recompute
                )
            x = self.norms[-1](x)
        return x.permute(0, 2, 3, 1)

    def linear_part(self, log_mel: Tensor, first_mel: int = 0) -> Tensor:
        """The stem, each mel's position and the next convolution: [batch, channels, time, mels]."""
        x = log_mel.transpose(1, 2).contiguous(memory_format=torch.channels_last)
        position = self.position(torch.arange(first_mel, first_mel + x.shape[3], device=x.device))
        x = convolve(self.stem, x).add_(position.T[:, None])
        x = nn.functional.pad(x, MEL_PADDING + TIME_PADDING)
        return convolve(self.convolutions[0], x)

    def merged_weight(self) -> Tensor:
        """With nothing between them, those two convolutions are one with a quarter of the work."""
        first: Any = self.convolutions[0]
        return nn.functional.conv_transpose2d(first.weight, self.stem.weight)

    def merged_linear_part(self, log_mel: Tensor) -> Tensor:
        """`linear_part` through `merged_weight`, for training on a CPU.

        The margins, whose windows reach past the input, are left to the two plain convolutions.
        """
        windows, mels = log_mel.shape[2:]
        top = 3  # rows of margin
        left = 4  # columns of margin
        x = log_mel.transpose(1, 2).contiguous(memory_format=torch.channels_last)
        inner = Convolution.apply(x, self.merged_weight(), None, _STRIDES[0], 0)
        rows = slice(top, top + inner.shape[2])
        silence = log_mel.new_zeros(1, MERGED_SIZE, windows, mels)
        of_positions = self.linear_part(silence)[:, :, top, None, left:mels]  # and of both biases
        inner.add_(of_positions)

        low = self.linear_part(log_mel[..., :left])[:, :, rows, :left]
        high = self.linear_part(log_mel[..., -left:], mels - left)[:, :, rows, left:]
        early = self.linear_part(log_mel[:, :MERGED_SIZE])[:, :, :top]
        late = self.linear_part(log_mel[:, 2 * inner.shape[2] :])[:, :, top:]
        return torch.cat([early, torch.cat([low, inner, high], 3), late], 2)
