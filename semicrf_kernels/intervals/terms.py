"""Scores of an interval's two ends and of its duration, which add to those of any source."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor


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
