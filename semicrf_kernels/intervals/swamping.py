"""Finds the tracks on which every path takes a huge finite mask; common/masks.py says why.

Such a mask shows as a cliff in a sweep's values, from which no later frame recovers. Without skip
scores there is none, since the path that only skips scores 0.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ..common.checks import on_host, to_array
from ..common.masks import LARGEST_FORCED_LOSS, report_swamped
from .backends import Forward, Problem, Viterbi


def checked_sums(problem: Problem, forward: Forward, only_warn: bool = False) -> Forward:
    """Raises ValueError for a swamped track on the host, and gives it NaN on a GPU."""
    if problem.skip is None:
        return forward
    if on_host(forward.alpha):
        if _may_be_low(problem, forward.alpha):
            _report(problem, forward.alpha, problem.last, is_forward=True, only_warn=only_warn)
        return forward
    is_swamped = _has_cliff(problem, forward.alpha, problem.inside)
    loss = forward.loss.masked_fill(is_swamped, math.nan)
    alpha = forward.alpha.masked_fill(is_swamped[:, None], math.nan)
    return forward._replace(loss=loss, alpha=alpha)


def check_best(problem: Problem, best: Viterbi, start: Tensor, is_forward: bool) -> None:
    """Raises ValueError for a swamped track. Decoding waits for a GPU in any case."""
    if problem.skip is not None:
        _report(problem, best.value, start, is_forward)


def _may_be_low(problem: Problem, alpha: Tensor) -> bool:
    """A first look at log Z, quick enough for a call that takes a millisecond."""
    values = alpha.numpy()
    if problem.lengths is None:
        log_z = values[:, -1]
    else:
        log_z = values[np.arange(len(values)), problem.lengths.numpy() - 1]
    return not log_z.min(initial=0) >= -LARGEST_FORCED_LOSS[problem.diag.dtype]


def _report(
    problem: Problem, values: Tensor, end: Tensor, is_forward: bool, only_warn: bool = False
) -> None:
    """`end` is the frame of each track at which the sweep's `values` hold its total."""
    total = to_array(values)[np.arange(len(values)), to_array(end)]
    is_low = (total < -LARGEST_FORCED_LOSS[problem.diag.dtype]) & (total > -math.inf)
    if not is_low.any():
        return
    frame = torch.arange(values.shape[1], device=values.device)
    if is_forward:
        has_cliff = _has_cliff(problem, values, frame <= end[:, None])
    else:
        is_swept = problem.inside & (frame >= end[:, None])
        has_cliff = _has_cliff(problem, values.flip(1), is_swept.flip(1))
    report_swamped(is_low & to_array(has_cliff), total, "track", only_warn)


def _has_cliff(problem: Problem, values: Tensor, is_swept: Tensor) -> Tensor:
    """[tracks], for `values` in the order of their sweep."""
    backwards = torch.where(is_swept, values, -math.inf).flip(1)
    best_to_come = backwards.cummax(1).values
    drops = best_to_come.diff(dim=1).nan_to_num_(posinf=0.0)  # -inf is a proper mask
    return (drops > LARGEST_FORCED_LOSS[problem.diag.dtype]).any(1)
