"""Checks on the integers that index frames: lengths, start frames and target intervals.

Values on the host are checked, and a fault raises. Reading values on a GPU would stall it, so
there a fault is made harmless and its track's result becomes NaN.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..common.checks import check_between, on_host, to_array
from ..common.system import send
from .sets import check_each, check_range, check_structure, refuse


def check_start(start: Tensor | None, lengths: Tensor | None, main: Tensor) -> None:
    """A track of no frames takes the start 0."""
    if start is not None:
        frames = main.shape[1]
        limit = frames if lengths is None else lengths.clamp(1, frames)
        check_between("start", start, 0, limit - 1)


def safe_lengths(lengths: Tensor, main: Tensor) -> tuple[Tensor, Tensor | None]:
    """int32 lengths within `main`, [tracks, frames], and which were faulty, if that is open."""
    if on_host(lengths):
        check_between("lengths", lengths, 0, main.shape[1])
        return send(lengths.int(), main.device).contiguous(), None
    safe = lengths.clamp(0, main.shape[1])
    return safe.int(), safe != lengths


def check_candidates(candidates: Tensor, lengths: Tensor | None, main: Tensor) -> None:
    """Raises ValueError for the first interval that leaves its track. They may overlap."""
    rows = to_array(candidates)
    frames = main.shape[1]
    check_each(rows, main.shape[0])
    check_range(rows, frames if lengths is None else to_array(lengths).clip(max=frames), None)


def check_path(
    path: Tensor, lengths: Tensor | None, max_duration: int | None, main: Tensor
) -> None:
    """As far as the values are on the host."""
    if on_host(path):
        rows = to_array(path)
        # Again: tensors can be changed in place after `Intervals` has checked them.
        check_structure(rows, main.shape[0])
        known = to_array(lengths) if lengths is not None and on_host(lengths) else main.shape[1]
        check_range(rows, known, max_duration)


def without_padding(mask: Tensor, lengths: Tensor | None) -> Tensor:
    """A mask of [tracks, frames], on the host and false past each track's end."""
    if lengths is None:
        return mask.cpu()
    return mask.cpu() & (torch.arange(mask.shape[1], device="cpu") < lengths.cpu()[:, None])


def check_outside_runs(path: Tensor, unknown: Tensor) -> None:
    """Raises ValueError for the first interval that shares more than an end with unknown frames."""
    rows = to_array(path)
    track, onset, offset = rows
    mask = unknown.numpy()
    before = mask.cumsum(1) - mask  # how many earlier frames are unknown
    has_unknown_inside = before[track, offset] - before[track, onset] > mask[track, onset]
    # A single frame, or one step, has nothing inside, but may lie wholly in a run.
    lies_in_run = (offset - onset <= 1) & mask[track, onset] & mask[track, offset]
    reason = (
        "overlaps frames that `unknown` marks; an interval of several frames may only end on the "
        "first frame of such a run, or start on its last"
    )
    refuse(has_unknown_inside | lies_in_run, rows, reason)


def path_faults(
    path: Tensor, lengths: Tensor | None, max_duration: int | None, main: Tensor
) -> Tensor:
    """Raises for a fault on the host, and returns the tracks that have one on the device."""
    limit, faulty = (None, None) if lengths is None else safe_lengths(lengths, main)
    check_path(path, lengths, max_duration, main)
    faults = main.new_zeros(main.shape[0], dtype=torch.int32)
    if not on_host(main):
        track, onset, offset = send(path, main.device)
        track = track.clamp(0, main.shape[0] - 1)
        bad = offset >= (main.shape[1] if limit is None else limit[track])
        if max_duration is not None:
            bad |= offset - onset > max_duration
        faults.index_add_(0, track, bad.int())
    return faults > 0 if faulty is None else (faults > 0) | faulty
