"""A given tiling or given labels, checked and in the form that the backends take.

Kernels and traces describe a tiling by its `ends`, int32 [items, frames]. That holds
(frames - 1) * C + label on each segment's last frame, and -1 elsewhere.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..common.checks import on_host, to_array
from ..common.system import send
from .problem import Problem
from .sets import Rows, check_tiling, refuse


def ends_of_tiling(tiling: Tensor, problem: Problem) -> tuple[Tensor, list[int]]:
    """Its ends, and the items that have frames but no segments. It is checked on the host.

    Raises:
        ValueError: a segment does not fit.
    """
    given = to_array(tiling)
    rows = closed_up_rows(given, problem)
    check_tiling(rows, problem.items, shown=given)
    item, onset, offset, label = rows
    lengths = to_array(problem.given_lengths)
    check_inside(rows, problem, shown=given)
    is_short = (np.diff(item, append=-1) != 0) & (offset < lengths[item] - 1)
    if is_short.any():
        frames = lengths[item[is_short][0]]
        refuse(is_short, given, f"leaves a gap at the end: the item has {frames} frames")
    if problem.tail is None:
        is_long = offset - onset >= problem.durations
        refuse(is_long, given, f"is longer than K = {problem.durations}")
    ends = np.full((problem.items, problem.frames), -1, np.int32)
    ends[item, offset] = (offset - onset) * problem.labels + label
    is_absent = (lengths > 0) & (np.bincount(item, minlength=problem.items) == 0)
    return send(torch.from_numpy(ends), problem.device), np.flatnonzero(is_absent).tolist()


def ends_on_device(tiling: Tensor, problem: Problem) -> tuple[Tensor, Tensor]:
    """The ends of a tiling that is on a device, with no wait for it. Also the items at fault."""
    item, onset, offset, label = tiling
    frames = problem.frames
    is_right = (item >= 0) & (item < problem.items) & (label >= 0) & (label < problem.labels)
    is_right &= (onset >= 0) & (onset <= offset) & (offset < frames)
    item = item.clamp(0, problem.items - 1)
    onset = onset.clamp(0, frames - 1)
    offset = offset.clamp(0, frames - 1)
    if problem.order is not None:
        our_number = problem.order.argsort(1)
        onset = our_number[item, onset]
        offset = our_number[item, offset]
    is_right &= (onset <= offset) & (offset < problem.lengths[item])
    if problem.tail is None:
        is_right &= offset - onset < problem.durations

    def added_up(frame: Tensor, values: Tensor) -> Tensor:
        sums = tiling.new_zeros(problem.items * frames)
        return sums.scatter_add_(0, item * frames + frame, values).view(problem.items, frames)

    started = added_up(onset, torch.ones_like(onset))
    ended = added_up(offset, torch.ones_like(offset))
    covering = (started - ended).cumsum(1) + ended
    is_wrong = (covering != problem.inside()) | (added_up(onset, (~is_right).long()) > 0)
    # An item with no segments scores -inf, as it does when it has no possible tiling.
    is_faulty = is_wrong.any(1) & started.any(1)
    ends = added_up(offset, (offset - onset) * problem.labels + label + 1) - 1
    return ends.masked_fill(is_faulty[:, None], -1).int(), is_faulty


def closed_up_rows(rows: Rows, problem: Problem) -> Rows:
    """Segments in our frame numbers. Raises ValueError if a mask leaves out an end of one."""
    if problem.order is None:
        return rows
    item, onset, offset, label = rows
    refuse((item < 0) | (item >= problem.items), rows, f"is of no item: there are {problem.items}")
    both = np.stack([onset, offset])
    is_outside = (both.min(0) < 0) | (both.max(0) >= problem.frames)
    refuse(is_outside, rows, f"is out of range: T is {problem.frames}")
    ours = to_array(problem.order).argsort(1)[item, both]
    is_masked = ours.max(0) >= to_array(problem.given_lengths)[item]
    refuse(is_masked, rows, "starts or ends on a frame that the mask leaves out")
    return np.stack([item, *ours, label])


def check_inside(rows: Rows, problem: Problem, shown: Rows) -> None:
    """Raises ValueError for a segment that passes its item's end, or the last label."""
    item, _, offset, label = rows
    refuse(label >= problem.labels, shown, f"has a label out of range: C is {problem.labels}")
    lengths = to_array(problem.given_lengths)[item]
    is_past = offset >= lengths
    if is_past.any():
        refuse(is_past, shown, f"is out of range: the item has {lengths[is_past][0]} frames")


def require_impossible(absent: list[int], log_z: Tensor, problem: Problem) -> None:
    """Only an item with no possible tiling may have no segments, as `decode` gives it."""
    for item, value in zip(absent, log_z[absent].tolist(), strict=True):
        if value != -torch.inf:
            frames = problem.given_lengths[item]
            raise ValueError(f"item {item} has no segment, which leaves a gap of {frames} frames")


def known_labels(labels: Tensor, problem: Problem) -> Tensor:
    """int32 [items, frames] in our frame numbers, with -1 for the unknown and in the padding.

    Raises:
        ValueError: a label on the host is out of range. One on a device makes its item impossible.
    """
    if labels.shape != (problem.items, problem.frames):
        raise ValueError(f"labels has shape {tuple(labels.shape)}, which the scores do not")
    if not on_host(problem.lengths):
        ours = problem.closed_up(send(labels, problem.device).long()).clamp(-1, problem.labels)
        return ours.masked_fill(~problem.inside(), -1).int()
    values = to_array(problem.closed_up(labels.cpu())).astype(np.int64, copy=False)
    is_known = (values >= 0) & (np.arange(problem.frames) < to_array(problem.lengths)[:, None])
    known = np.where(is_known, values, -1)
    if known.size and known.max() >= problem.labels:
        item = known.max(1).argmax()
        raise ValueError(
            f"labels has {known.max()} in item {item}, which is out of range: C is {problem.labels}"
        )
    return torch.from_numpy(known.astype(np.int32, order="C"))


def are_ends(known: Tensor, problem: Problem) -> bool:
    """Whether these labels are the ends of one tiling, as far as that shows without waiting."""
    if not problem.is_chain or not on_host(known):
        return False
    return np.count_nonzero(to_array(known) >= 0) == to_array(problem.lengths).sum()


def agreeing_with(known: Tensor, problem: Problem) -> Problem:
    """The problem in which every other label is masked on the known frames."""
    label = torch.arange(problem.labels, device=problem.device)
    is_forbidden = (known[..., None] >= 0) & (known[..., None] != label)
    if problem.emission is not None:
        return replace(problem, emission=problem.emission.masked_fill(is_forbidden, -torch.inf))
    assert problem.spans is not None
    padded = torch.nn.functional.pad(is_forbidden, (0, 0, 0, problem.durations - 1))
    by_length = padded.unfold(1, problem.durations, 1).mT
    spans = problem.spans.masked_fill(by_length.cummax(2).values, -torch.inf)
    return replace(problem, spans=spans.contiguous())


def covering_ends(ends: Tensor) -> tuple[Tensor, Tensor]:
    """For each frame, the last frame of its segment and the code there, or -1 for that code."""
    frames = ends.shape[1]
    frame = torch.arange(frames, device=ends.device)
    last = torch.where(ends >= 0, frame, frames - 1).flip(1).cummin(1).values.flip(1)
    return last, ends.gather(1, last).long()


def labels_of_ends(ends: Tensor, problem: Problem) -> Tensor:
    """int64 [items, frames] in the caller's frame numbers."""
    if problem.is_chain:
        return problem.spread_out(ends.long())
    _, code = covering_ends(ends)
    return problem.spread_out(torch.where(code < 0, -1, code % problem.labels))


def spread_out_ends(ends: Tensor, problem: Problem) -> Tensor:
    """In the caller's frame numbers, in which a segment spans the masked frames within it."""
    if problem.order is None:
        return ends
    frame = torch.arange(problem.frames, device=ends.device)
    onset = frame - ends.clamp(min=0) // problem.labels
    extra = problem.order - problem.order.gather(1, onset)
    code = torch.where(ends < 0, -1, extra * problem.labels + ends % problem.labels)
    return problem.spread_out(code.int())


def rows_of_ends(ends: Tensor, labels: int) -> tuple[Tensor, ...]:
    """Item, onset, offset and label."""
    item, offset = (ends >= 0).nonzero().T.contiguous()
    code = ends[item, offset].long()
    return item, offset - code // labels, offset, code % labels
