"""From blocks of score gradients to those of the source and the durations, in plain PyTorch."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ...common.dtypes import wide_dtype
from ..scores import ALL, Dense, TrackIndex, frames_of
from .problem import Problem


class ChainRule:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        source = problem.source
        if isinstance(source, Dense):
            self._sums = [torch.zeros_like(source.scores)]
        else:
            self._factors = [
                self._without_padding(x.to(problem.diag.dtype)) for x in (source.q, source.k)
            ]
            self._sums = [x.new_zeros(x.shape) for x in self._factors]
        table = problem.terms.duration
        wide = wide_dtype(problem.diag.device)
        self._duration = None if table is None else torch.zeros_like(table, dtype=wide)

    def _without_padding(self, rows: Tensor) -> Tensor:
        problem = self._problem
        return rows if problem.lengths is None else rows.masked_fill(~problem.inside[..., None], 0)

    def add(
        self, onsets: slice, offsets: slice, gradient: Tensor, tracks: TrackIndex = ALL
    ) -> None:
        """`gradient` is real, [tracks, onsets, offsets]. A track's offset comes once."""
        problem = self._problem
        source = self._problem.source
        onset, offset = frames_of(onsets, offsets, gradient.device)
        gradient = problem.masked(
            gradient, offset - onset, problem.inside[tracks, offsets][:, None], 0.0
        )
        if self._duration is not None:
            # Each row moves one place further than the one below, so a duration becomes a column.
            rows, columns = gradient.shape[1:]
            skewed = torch.nn.functional.pad(gradient.mT.flip(2), (0, columns)).flatten(1)
            width = rows + columns - 1
            sums = skewed[:, : columns * width].unflatten(1, (columns, width)).sum(1)
            first = offsets.start - onsets.stop + 1
            entry = torch.arange(first, first + width, device=sums.device)
            table = self._duration[tracks]
            entry = entry.clamp(0, table.shape[1] - 1)
            self._duration[tracks] = table.index_add_(1, entry, sums.to(table.dtype))
        if isinstance(source, Dense):
            replace(source, scores=self._sums[0]).set_block(tracks, onsets, offsets, gradient)
        elif source.q.shape[2]:
            (q, k) = self._factors
            gradient = gradient.mul_(source.weight(offset - onset))
            self._sums[0][tracks, onsets] += gradient @ k[tracks, offsets]
            self._sums[1][tracks, offsets] = gradient.mT @ q[tracks, onsets]

    def duration(self) -> Tensor | None:
        return None if self._duration is None else self._duration.to(self._problem.diag.dtype)

    def factors(self) -> list[Tensor]:
        source = self._problem.source
        if isinstance(source, Dense):
            return self._sums
        return [self._without_padding(total).to(source.dtype) for total in self._sums]
