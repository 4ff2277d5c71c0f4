"""Strided convolutions from a spectrogram to embeddings of 8 x 4 patches."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from semicrf_kernels.layers import call_layer, conv2d, is_plain, norm_and_gelu

from .config import NetworkConfig
from .position import PositionEmbedding
from .recompute import Recompute, apply_after

FRAMES_PER_ROW = 8
MELS_PER_COLUMN = 4
# Zeros before and after the stem's output.
_MEL_PADDING = (2, 1)
_TIME_PADDING = (4, 3)
_STRIDES = (2, 1), (2, 2), (2, 2), (1, 1)  # (time, frequency)
_MARGIN = 3  # rows or columns at each edge, where the first two convolutions cannot be merged
_CROP = 5  # frames or mels that are enough to compute a margin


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
            is_merged = log_mel.is_cpu and not reduced and not torch.compiler.is_compiling()
            is_merged &= all(is_plain(x, nn.Conv2d) for x in (self.stem, self.convolutions[0]))
            x = self.merged_linear_part(log_mel) if is_merged else self.linear_part(log_mel)
            for convolution, norm in zip(self.convolutions[1:], self.norms, strict=False):
                convolve = partial(call_layer, convolution)
                x = apply_after(convolve, partial(norm_and_gelu, norm), x, recompute)
            x = self.norms[-1](x)
        return x.permute(0, 2, 3, 1)

    def linear_part(self, log_mel: Tensor, first_mel: int = 0) -> Tensor:
        """The stem, each mel's position and the next convolution: [batch, channels, time, mels]."""
        x = log_mel.transpose(1, 2).contiguous(memory_format=torch.channels_last)
        position = self.position(torch.arange(first_mel, first_mel + x.shape[3], device=x.device))
        x = call_layer(self.stem, x)
        x = x + position.T[:, None].to(x.dtype)
        x = nn.functional.pad(x, _MEL_PADDING + _TIME_PADDING)
        return call_layer(self.convolutions[0], x)

    def merged_linear_part(self, log_mel: Tensor) -> Tensor:
        """`linear_part` with a quarter of the work, since its two convolutions make one."""
        frames, windows, mels = log_mel.shape[1:]
        first: Any = self.convolutions[0]
        weight = nn.functional.conv_transpose2d(first.weight, self.stem.weight)
        image = nn.functional.pad(log_mel.transpose(2, 3), (0, 0, *_MEL_PADDING, *_TIME_PADDING))
        x = conv2d(image.permute(0, 3, 1, 2), weight, None, _STRIDES[0], padding=2)
        x = x.permute(0, 2, 3, 1)  # the order in memory, which backward's copies then keep

        def plainly(crop: Tensor, first_mel: int = 0) -> Tensor:
            return self.linear_part(crop, first_mel).permute(0, 2, 3, 1)

        silence = log_mel.new_zeros(1, _CROP, windows, mels)
        x += plainly(silence)[:, _MARGIN, None]  # the positions and both biases

        # The stem's output is cut off at its edges, which the merged convolution does not know.
        late = max(frames - _CROP, 0) // 2 * 2  # in step with the stride
        high = max(mels - _CROP, 0)
        x[:, :_MARGIN] = plainly(log_mel[:, :_CROP])[:, :_MARGIN]
        x[:, -_MARGIN:] = plainly(log_mel[:, late:])[:, -_MARGIN:]
        x[:, :, :_MARGIN] = plainly(log_mel[..., :_CROP])[:, :, :_MARGIN]
        x[:, :, -_MARGIN:] = plainly(log_mel[..., high:], high)[:, :, -_MARGIN:]
        return x.permute(0, 3, 1, 2)
