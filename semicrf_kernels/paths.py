"""The score of a given set of intervals. A path is rows (track, onset, offset), [3, intervals]."""

from __future__ import annotations

import torch
from torch import Tensor

from .scores import Source, wide_dtype


def spread(values: Tensor, track: Tensor, frame: Tensor, shape: torch.Size) -> Tensor:
    """Adds `values` into zeros of [tracks, frames].

    No frame of a path gets more than two addends, so their order cannot change the sum.
    """
    flat = values.new_zeros(shape[0] * shape[1])
    return flat.index_add(0, track * shape[1] + frame, values).view(shape)


def skipped_steps(path: Tensor, lengths: Tensor, shape: torch.Size) -> Tensor:
    """[tracks, frames - 1]: whether the step from t to t + 1 exists and no interval covers it."""
    track, onset, offset = path
    ones = torch.ones_like(track, dtype=torch.int32)
    depth = (spread(ones, track, onset, shape) - spread(ones, track, offset, shape)).cumsum(1)
    step = torch.arange(1, shape[1], device=path.device)
    return (depth[:, :-1] == 0) & (step < lengths[:, None])


def path_score(source: Source, skip: Tensor | None, lengths: Tensor, path: Tensor) -> Tensor:
    """The unnormalised score of each track's intervals, in the wide dtype. Differentiable."""
    track, onset, offset = path
    shape, wide = source.diag.shape, wide_dtype(path.device)
    total = spread(source.at(track, onset, offset).to(wide), track, onset, shape).sum(1)
    if skip is None:
        return total
    return total + torch.where(skipped_steps(path, lengths, shape), skip, 0).sum(1, dtype=wide)
