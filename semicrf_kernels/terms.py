"""Scores of an interval's two ends and of its duration, which add to those of any source."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .scores import check_companion


class Terms(NamedTuple):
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


def flat_terms(terms: Terms, shape: tuple[int, ...], main_name: str, main: Tensor) -> Terms:
    """Checks the user's terms against `shape`, [..., T], and flattens their leading dimensions."""
    if all(term is None for term in terms):
        return terms
    *leading, frames = shape
    tracks = math.prod(leading)
    onset, offset, duration = terms
    for name, values in ("onset", onset), ("offset", offset):
        if values is not None:
            check_companion(name, values, shape, main_name, main)
    if duration is not None:
        given = tuple(duration.shape) if isinstance(duration, Tensor) else (1,)
        check_companion("duration", duration, given, main_name, main)
        if not given or given[-1] == 0 or given[:-1] not in ((), tuple(leading)):
            raise ValueError(
                f"duration has shape {given}; expected [L] or {[*leading, 'L']} with L of at least "
                f"1, for {main_name} of shape {tuple(main.shape)}".replace("'", "")
            )
        # A shared table's gradient is a sum over tracks, which should not be made in 16 bits.
        duration = duration[..., :frames].to(torch.promote_types(duration.dtype, torch.float32))
        duration = duration.expand(*leading, -1).reshape(tracks, duration.shape[-1])
    onset, offset = (None if x is None else x.reshape(tracks, frames) for x in (onset, offset))
    return Terms(onset, offset, duration)
