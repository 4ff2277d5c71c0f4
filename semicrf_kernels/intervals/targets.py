"""From the intervals that a user gives a query to rows (track, onset, offset), [3, intervals]."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..common.checks import on_host
from ..common.counts import check_count, checked_rows
from ..common.lists import flatten_lists, to_rows
from ..common.registration import values_are_hidden
from ..common.system import send
from . import ops
from .inputs import Inputs, main_tensor, source
from .sets import INTERVAL_LISTS, IntervalLists, Intervals


class SafePath(NamedTuple):
    """On the scores' device."""

    path: Tensor  # may index the scores, even where it was faulty
    lengths: Tensor | None
    faults: Tensor  # [tracks]: whether a fault was found on the device


def candidates(intervals: Intervals | IntervalLists, shape: torch.Size) -> Tensor:
    """The rows in the order given. They may overlap."""
    if isinstance(intervals, Intervals):
        return checked_rows(intervals, shape, "intervals", "tracks")
    return _from_lists(intervals, shape, sort=False)


def path(intervals: Intervals | IntervalLists, inputs: Inputs, shape: torch.Size) -> Tensor:
    """The sorted rows of one set for each track, for an operator to check."""
    if not isinstance(intervals, Intervals):
        return _from_lists(intervals, shape, sort=True)
    rows = candidates(intervals, shape)
    if on_host(rows):
        return rows
    device = main_tensor(inputs).device
    if rows.device != device:
        raise ValueError(f"intervals are on device {rows.device}, scores on {device}")
    if not torch.compiler.is_compiling() and _is_out_of_range(intervals, inputs):
        return rows.cpu()  # worth the wait, to name the interval
    return rows


def _from_lists(lists: IntervalLists, shape: torch.Size, sort: bool) -> Tensor:
    tracks = flatten_lists(lists, INTERVAL_LISTS, shape)
    rows = to_rows(tracks, INTERVAL_LISTS, sort)
    check_count(len(tracks), shape, "intervals", "tracks")
    return rows


def _is_out_of_range(intervals: Intervals, inputs: Inputs) -> bool:
    last_offset, longest = intervals._extent
    is_too_long = inputs.max_duration is not None and longest > inputs.max_duration
    return is_too_long or last_offset >= main_tensor(inputs).shape[1]


def made_safe(rows: Tensor, inputs: Inputs) -> SafePath:
    """Checks a path for plain PyTorch code, which no operator stands before."""
    diag = source(inputs).diag.detach()
    tracks, frames = diag.shape
    (faults,) = ops.path_faults(diag, rows, inputs.lengths, inputs.max_duration)
    if on_host(diag) and not values_are_hidden():  # any fault has been raised
        return SafePath(rows, inputs.lengths, faults)
    rows = send(rows, diag.device).clamp(min=0)
    rows = torch.cat([rows[:1].clamp(max=tracks - 1), rows[1:].clamp(max=frames - 1)])
    lengths = inputs.lengths
    if lengths is not None:
        lengths = send(lengths, diag.device)
    return SafePath(rows, lengths, faults)
