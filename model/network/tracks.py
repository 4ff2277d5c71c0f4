"""Event tracks: an embedding for every frame of every key and pedal."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor, nn

from semicrf_kernels.layers import is_plain, linear

from .patches import FRAMES_PER_ROW


def event_device(device: torch.device) -> torch.device:
    """Where tensors with a row for each event belong, for a network on `device`.

    Apple's GPUs compile and keep a graph for every shape, and some of their operators fail on an
    empty tensor. The number of events changes with each segment, so there it is the CPU.
    """
    return torch.device("cpu") if device.type == "mps" else device


class TrackFeatures(NamedTuple):
    """The encoder's rows, with the upsampling to frames still to be done.

    The upsampling is linear, so it merges with a linear layer that follows it. The attribute heads
    need only the few frames at which events begin and end.
    """

    rows: Tensor  # [batch, tracks, rows, width], contiguous
    weight: Tensor  # [frames per row, track_width, width]
    bias: Tensor  # [track_width]
    frames: int

    def segments(self) -> list[TrackFeatures]:
        return [self._replace(rows=rows) for rows in self.rows.split(1)]

    def to(self, device: torch.device) -> TrackFeatures:
        rows, weight, bias = (x.to(device) for x in (self.rows, self.weight, self.bias))
        return TrackFeatures(rows, weight, bias, self.frames)

    def dense(self) -> Tensor:
        """[batch, tracks, frames, track_width]"""
        return _upsample(self.rows, self.weight, self.bias)[:, :, : self.frames]

    def project(self, layer: nn.Linear) -> Tensor:
        """`layer(self.dense())`, but with the last row's spare frames as padding."""
        if not is_plain(layer, nn.Linear):
            return layer(_upsample(self.rows, self.weight, self.bias))
        return _upsample(self.rows, layer.weight @ self.weight, layer(self.bias))

    def at(self, track: Tensor, frame: Tensor) -> Tensor:
        """[len(track), track_width], with batch and track flattened in `track`."""
        rows = self.rows.flatten(0, 2)
        row = track * self.rows.shape[2] + frame // FRAMES_PER_ROW
        # A compiled graph has to serve any number of events.
        if torch.compiler.is_compiling() or len(row) < len(rows):
            rows = rows.index_select(0, row)
            row = torch.arange(row.shape[0], device=row.device)
        frames = _upsample(rows, self.weight, self.bias)
        return frames.index_select(0, row * FRAMES_PER_ROW + frame % FRAMES_PER_ROW)


def _upsample(rows: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """A transposed convolution whose stride is its kernel size is one matrix product."""
    frames = linear(rows, weight.flatten(0, 1), bias.repeat(FRAMES_PER_ROW))
    return frames.unflatten(-1, (FRAMES_PER_ROW, len(bias))).flatten(-3, -2)
