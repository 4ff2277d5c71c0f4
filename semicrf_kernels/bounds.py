"""Checks on the integers that index frames: lengths, start frames and target intervals.

Values on the host are checked, and a fault raises. Reading values on a GPU would stall it, so
there a fault is made harmless and its track's result becomes NaN.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .intervals import check_range, check_structure, require_integers

PerTrack = Tensor | Sequence[int] | np.ndarray | int


def on_host(values: Tensor) -> bool:
    return values.device.type == "cpu"


def per_track(name: str, values: PerTrack, shape: tuple[int, ...], device: torch.device) -> Tensor:
    """One integer for each track, flat, from a tensor or list of `shape`, or from one integer."""
    if not isinstance(values, Tensor):
        try:
            values = torch.as_tensor(values, device="cpu")
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(f"{name} must hold one integer per track: {error}") from None
        values = values if values.numel() else values.long()
    require_integers(name, values)
    if not on_host(values) and values.device != device:
        raise ValueError(f"{name} is on device {values.device}, but the scores are on {device}")
    if values.dim() == 0:
        values = values.expand(shape)
    if values.shape not in (shape, (torch.Size(shape).numel(),)):
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}; expected {tuple(shape)}, one per track"
        )
    return values.reshape(-1).long()


def check_between(name: str, values: Tensor, low: int, high: Tensor | int) -> None:
    """Raises ValueError for the first track whose value is not in low..high."""
    bad = (values < low) | (values > high)
    if bad.any():
        track = int(bad.nonzero()[0])
        limit = int(high[track]) if isinstance(high, Tensor) else high
        raise ValueError(
            f"{name} is {int(values[track])} for track {track}; expected {low} to {limit}"
        )


def safe_lengths(lengths: Tensor | None, like: Tensor) -> tuple[Tensor, Tensor | None]:
    """int32 lengths within `like`, [tracks, frames], and which were faulty, if that is open."""
    tracks, frames = like.shape
    if lengths is None:
        return like.new_full((tracks,), frames, dtype=torch.int32), None
    if on_host(lengths):
        check_between("lengths", lengths, 1, frames)
        return lengths.to(like.device, torch.int32, non_blocking=True).contiguous(), None
    safe = lengths.clamp(1, frames)
    return safe.int(), safe != lengths


def safe_path(
    path: Tensor, lengths: Tensor | None, max_duration: int | None, like: Tensor
) -> tuple[Tensor, Tensor]:
    """Rows (track, onset, offset) that may index `like`, and the tracks that held a fault."""
    tracks, frames = like.shape
    if on_host(path):
        track, onset, offset = path
        # Again: tensors can be changed in place after `Intervals` has checked them.
        check_structure(track, onset, offset, tracks)
        known = lengths if lengths is not None and on_host(lengths) else frames
        check_range(track, onset, offset, known, max_duration)
        if on_host(like):
            return path.clone(), like.new_zeros(tracks, dtype=torch.bool)
    track, onset, offset = path.to(like.device, non_blocking=True)
    limit, faulty = safe_lengths(lengths, like)
    bad = offset >= limit[track]
    if max_duration is not None:
        bad |= offset - onset > max_duration
    faults = torch.zeros_like(limit).index_add_(0, track, bad.int()) > 0
    safe = torch.stack([track, onset.masked_fill(bad, 0), offset.masked_fill(bad, 0)])
    return safe, faults if faulty is None else faults | faulty
