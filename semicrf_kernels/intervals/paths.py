"""A given set of intervals. A path is rows (track, onset, offset), [3, intervals]."""

from __future__ import annotations

import torch
from torch import Tensor

from ..common.dtypes import wide_dtype
from .scores import ScoreSource, Terms

# What a path does at a frame, as one integer: these flags, plus 1 + the onset of the interval of
# several frames that ends there. csrc/intervals/path.h has the same.
SINGLE = 1 << 28
STARTS = 1 << 29
SKIPS = 1 << 30
PARTNER = SINGLE - 1


def spread(values: Tensor, track: Tensor, frame: Tensor, shape: torch.Size) -> Tensor:
    """Adds `values` into zeros of [tracks, frames].

    No frame of a path gets more than two addends, so their order cannot change the sum.
    """
    flat = values.new_zeros(shape[0] * shape[1])
    return flat.index_add(0, track * shape[1] + frame, values).view(shape)


def skipped_steps(path: Tensor, lengths: Tensor | None, shape: torch.Size) -> Tensor:
    """[tracks, frames - 1]: whether the step from t to t + 1 exists and no interval covers it."""
    track, onset, offset = path
    ones = torch.ones_like(track, dtype=torch.int32)
    row = track * shape[1]
    changes = ones.new_zeros(shape[0] * shape[1]).index_add(0, row + onset, ones)
    changes = changes.index_add(0, row + offset, -ones)
    depth = changes.view(shape).cumsum(1, dtype=torch.int32)
    skipped = depth[:, :-1].logical_not()
    if lengths is None:
        return skipped
    return skipped & (torch.arange(1, shape[1], device=path.device) < lengths[:, None])


def targets_of(path: Tensor, lengths: Tensor | None, shape: torch.Size) -> Tensor:
    """int32 [tracks, frames]: what the path does at each frame."""
    track, onset, offset = path
    is_long = onset < offset
    targets = spread(torch.where(is_long, onset + 1, SINGLE), track, offset, shape)
    targets += spread(is_long * STARTS, track, onset, shape)
    targets[:, :-1] += skipped_steps(path, lengths, shape) * SKIPS
    return targets.int()


def interval_scores(source: ScoreSource, terms: Terms, path: Tensor) -> Tensor:
    track, onset, offset = path
    scores = source.at(track, onset, offset)
    if all(term is None for term in terms):
        return scores
    return torch.where(onset == offset, scores, terms.add(scores, track, onset, offset))


def path_score(
    source: ScoreSource, terms: Terms, skip: Tensor | None, lengths: Tensor | None, path: Tensor
) -> Tensor:
    """The unnormalised score of each track's intervals, in the wide dtype. Differentiable."""
    track, onset, _ = path
    shape = source.diag.shape
    wide = wide_dtype(path.device)
    scores = interval_scores(source, terms, path).to(wide)
    if path.device.type == "cpu":
        total = scores.new_zeros(shape[0]).index_add(0, track, scores)
    else:  # there, index_add would add them in any order
        total = spread(scores, track, onset, shape).sum(1)
    if skip is None:
        return total
    skipped = torch.where(skipped_steps(path, lengths, shape), skip, 0)
    return total + skipped.sum(1, dtype=wide)
