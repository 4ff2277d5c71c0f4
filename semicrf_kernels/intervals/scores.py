"""The sources of interval scores, with their leading dimensions flattened into tracks."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.dtypes import real_dtype

SCALINGS = ("linear", "sqrt", "none")
TrackIndex = Tensor | slice  # some of them, or all
ALL = slice(None)
_GATHERED_VALUES = 2**18  # of q and of k at a time, when no graph is recorded


# Not named tuples, whose properties the compiler of torch 2.10 cannot follow.
@dataclass(frozen=True)
class InnerProduct:
    """score(i, j) = scale * f(j - i) * <q[i], k[j]> for i < j, and diag[i] for i = j."""

    q: Tensor  # [tracks, frames, features]; with no features, every product is 0
    k: Tensor
    diag: Tensor  # [tracks, frames]
    scale: float | None  # None: 1 / sqrt(features)
    scaling: str

    @property
    def dtype(self) -> torch.dtype:
        return self.q.dtype

    @property
    def factor(self) -> float:
        return 1 / math.sqrt(self.q.shape[-1]) if self.scale is None else self.scale

    def weight(self, duration: Tensor) -> Tensor:
        """scale * f(duration)"""
        length = duration.clamp(min=0).to(real_dtype(self.dtype))
        if self.scaling == "none":
            return torch.full_like(length, self.factor)
        return self.factor * (length.sqrt() if self.scaling == "sqrt" else length)

    def block(self, tracks: TrackIndex, onsets: slice, offsets: slice) -> Tensor:
        """[tracks, onsets, offsets]; entries with offset <= onset mean nothing."""
        real = real_dtype(self.dtype)
        products = self.q[tracks, onsets].to(real) @ self.k[tracks, offsets].to(real).mT
        onset, offset = frames_of(onsets, offsets, self.q.device)
        return products.mul_(self.weight(offset - onset))

    def row(self, onset: Tensor) -> Tensor:
        """[tracks, offsets], for one onset in each track."""
        real = real_dtype(self.dtype)
        track, offset = (torch.arange(n, device=onset.device) for n in self.diag.shape)
        products = self.q[track, onset].to(real)[:, None] @ self.k.to(real).mT
        return products[:, 0] * self.weight(offset - onset[:, None])

    def at(self, track: Tensor, onset: Tensor, offset: Tensor) -> Tensor:
        """The score of each listed interval."""
        real = real_dtype(self.dtype)

        def products(track: Tensor, onset: Tensor, offset: Tensor) -> Tensor:
            return (self.q[track, onset].to(real) * self.k[track, offset].to(real)).sum(-1)

        if torch.is_grad_enabled() or torch.compiler.is_compiling():
            product = products(track, onset, offset)
        else:
            size = _GATHERED_VALUES // max(self.q.shape[-1], 1)
            parts = track.split(size), onset.split(size), offset.split(size)
            product = torch.cat([products(*part) for part in zip(*parts, strict=True)])
        single = self.diag[track, onset].to(real)
        return torch.where(onset == offset, single, product * self.weight(offset - onset))


@dataclass(frozen=True)
class Dense:
    """Scores given outright."""

    scores: Tensor  # [tracks, onset, offset]

    @property
    def dtype(self) -> torch.dtype:
        return self.scores.dtype

    @property
    def diag(self) -> Tensor:
        return self.scores.diagonal(dim1=1, dim2=2)

    @property
    def square(self) -> Tensor:
        """[tracks, onset, offset], which is how every kernel reads scores and writes gradients."""
        return self.scores

    def block(self, tracks: TrackIndex, onsets: slice, offsets: slice) -> Tensor:
        return self.square[tracks, onsets, offsets].to(real_dtype(self.dtype)).contiguous()

    def set_block(self, tracks: TrackIndex, onsets: slice, offsets: slice, values: Tensor) -> None:
        self.scores[tracks, onsets, offsets] = values.to(self.dtype)

    def row(self, onset: Tensor) -> Tensor:
        track, offset = (torch.arange(n, device=onset.device) for n in self.diag.shape)
        # Offsets before the onset read one value again, which spares their trips to memory.
        offset = torch.maximum(offset, onset[:, None])
        return self.at(track[:, None], onset[:, None], offset)

    def at(self, track: Tensor, onset: Tensor, offset: Tensor) -> Tensor:
        if self.scores.stride(0) == 1:
            # The gradient is laid out as the indexed view, and should match the kernels' own.
            scores = self.scores.permute(2, 1, 0)[offset, onset, track]
        else:
            scores = self.scores[track, onset, offset]
        return scores.to(real_dtype(self.dtype))


@dataclass(frozen=True)
class Band(Dense):
    """Scores given for short intervals: `scores[track, i, n]` is score(i, i + n).

    Whatever takes dense scores and keeps within `max_duration` takes these too, through `square`.
    """

    scores: Tensor  # [tracks, frames, columns]; contiguous, if `square` is to be used

    @property
    def diag(self) -> Tensor:
        return self.scores[:, :, 0]

    @property
    def square(self) -> Tensor:
        """A view. An entry outside the band may be read, but it is the memory of one inside."""
        tracks, frames, columns = self.scores.shape
        return self.scores.as_strided((tracks, frames, frames), (frames * columns, columns - 1, 1))

    def set_block(self, tracks: TrackIndex, onsets: slice, offsets: slice, values: Tensor) -> None:
        """Writes the entries within the band, and no others."""
        onset, _ = frames_of(onsets, offsets, values.device)
        duration = torch.arange(self.scores.shape[2], device=values.device)
        column = onset + duration - offsets.start
        is_in_block = (column >= 0) & (column < values.shape[2])
        column = column.clamp(0, values.shape[2] - 1)
        skewed = values.gather(2, column.expand(len(values), -1, -1)).to(self.dtype)
        self.scores[tracks, onsets] = torch.where(is_in_block, skewed, self.scores[tracks, onsets])

    def at(self, track: Tensor, onset: Tensor, offset: Tensor) -> Tensor:
        duration = (offset - onset).clamp(0, self.scores.shape[2] - 1)
        return self.scores[track, onset, duration].to(real_dtype(self.dtype))


ScoreSource = InnerProduct | Dense


def frames_of(onsets: slice, offsets: slice, device: torch.device) -> tuple[Tensor, Tensor]:
    """As a column and a row."""
    onset, offset = (torch.arange(x.start, x.stop, device=device) for x in (onsets, offsets))
    return onset[:, None], offset[None]


class Terms(NamedTuple):
    """Scores of an interval's two ends and of its duration, which add to those of any source."""

    onset: Tensor | None = None  # [tracks, frames]
    offset: Tensor | None = None
    duration: Tensor | None = None  # [tracks, entries]; longer intervals take the last

    def add(self, scores: Tensor, track: Tensor | slice, onset: Tensor, offset: Tensor) -> Tensor:
        """The indices broadcast to `scores`. Every backend adds in this order."""
        if self.duration is not None:
            entry = (offset - onset).clamp(0, self.duration.shape[1] - 1)
            scores = scores + self.duration[track, entry].to(scores.dtype)
        if self.onset is not None:
            scores = scores + self.onset[track, onset].to(scores.dtype)
        if self.offset is not None:
            scores = scores + self.offset[track, offset].to(scores.dtype)
        return scores
