"""Sets of closed, non-overlapping intervals on many tracks."""

from __future__ import annotations

import copy
import operator
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise

import numpy as np
import torch
from torch import Tensor

IntervalLists = Sequence[Sequence[tuple[int, int]]]


@dataclass(frozen=True, eq=False)
class Intervals:
    """Closed intervals of frames, sorted by track, onset and offset.

    Intervals of one track may share an end point but do not overlap, and none is there twice.
    `[t, t]` is a single frame. Leading dimensions are flattened into `track`, row-major.

    The checks are made once, here, so a loss on a GPU need not wait for them.

    Attributes:
        track, onset, offset: integer tensors of one length, on one device.
        num_tracks: the number of tracks, empty ones included.

    Raises:
        TypeError: the tensors do not hold integers.
        ValueError: an interval is reversed, negative, out of order or overlaps another.
    """

    track: Tensor
    onset: Tensor
    offset: Tensor
    num_tracks: int
    # The largest offset and duration, known on the host wherever the tensors go.
    _extent: tuple[int, int] = field(default=(0, 0), init=False, repr=False)

    def __post_init__(self) -> None:
        for name in ("track", "onset", "offset"):
            values = getattr(self, name)
            require_integers(name, values)
            if values.dim() != 1 or values.shape != self.track.shape:
                raise ValueError(
                    f"{name} has shape {tuple(values.shape)}; track, onset and offset must be "
                    "one-dimensional and of one length"
                )
            if values.device != self.track.device:
                raise ValueError(f"{name} is on {values.device}, track on {self.track.device}")
            object.__setattr__(self, name, values.long())
        if len(self) and not torch.compiler.is_compiling():
            check_structure(self.track, self.onset, self.offset, self.num_tracks)
            self._measure()

    def _measure(self) -> None:
        extent = int(self.offset.max()), int((self.offset - self.onset).max())
        object.__setattr__(self, "_extent", extent)

    @classmethod
    def _traced(cls, rows: Tensor, num_tracks: int) -> Intervals:
        """From the rows (track, onset, offset) of a traced path, which need no check."""
        intervals = object.__new__(cls)
        track, onset, offset = rows
        vars(intervals).update(track=track, onset=onset, offset=offset, num_tracks=num_tracks)
        if len(intervals) and not torch.compiler.is_compiling():
            intervals._measure()
        return intervals

    @classmethod
    def from_lists(
        cls, tracks: IntervalLists, device: torch.device | str | None = None
    ) -> Intervals:
        """From one list of `(onset, offset)` pairs per track, each in any order."""
        rows = sorted(flatten_lists(tracks))
        track, onset, offset = torch.tensor(rows, dtype=torch.long, device="cpu").reshape(-1, 3).T
        intervals = cls(track, onset, offset, len(tracks))
        return intervals if device is None else intervals.to(device)

    def tolist(self) -> list[list[tuple[int, int]]]:
        """One list of `(onset, offset)` tuples per track."""
        pairs = _pairs(self.onset.cpu(), self.offset.cpu())
        counts = torch.bincount(self.track, minlength=self.num_tracks).tolist()
        return [pairs[begin:end] for begin, end in pairwise(accumulate(counts, initial=0))]

    def to(self, device: torch.device | str, non_blocking: bool = False) -> Intervals:
        """The same intervals on another device."""
        moved = copy.copy(self)
        for name in ("track", "onset", "offset"):
            tensor = getattr(self, name).to(device, non_blocking=non_blocking)
            object.__setattr__(moved, name, tensor)
        return moved

    def __len__(self) -> int:
        return self.track.shape[0]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Intervals) and self.tolist() == other.tolist()


def _pairs(onset: Tensor, offset: Tensor) -> list[tuple[int, int]]:
    """Making tuples is slow, so where there are many to a frame, tracks share the equal ones."""
    frames = int(offset.max()) + 1 if len(offset) else 1
    if len(offset) < 16 * frames:
        return list(zip(onset.tolist(), offset.tolist(), strict=True))
    keys, index = (onset * frames + offset).unique(return_inverse=True)
    distinct = zip((keys // frames).tolist(), (keys % frames).tolist(), strict=True)
    return np.fromiter(distinct, object, len(keys))[index.numpy()].tolist()


def require_integers(name: str, values: object) -> None:
    if not isinstance(values, Tensor):
        raise TypeError(f"{name} must be a tensor of integers, not {type(values).__name__}")
    if values.dtype.is_floating_point or values.dtype.is_complex or values.dtype == torch.bool:
        raise TypeError(f"{name} must hold integers, not {values.dtype}")


def flatten_lists(tracks: IntervalLists) -> list[tuple[int, int, int]]:
    """`(track, onset, offset)` for every pair, in the order given."""
    if not isinstance(tracks, Sequence):
        raise TypeError(
            f"intervals must be Intervals or one list per track, not {type(tracks).__name__}"
        )
    rows = []
    for track, pairs in enumerate(tracks):
        try:
            rows += [(track, operator.index(i), operator.index(j)) for i, j in pairs]
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"track {track} must be a list of (onset, offset) pairs of integers: {error}"
            ) from None
    return rows


def _refuse(bad: Tensor, track: Tensor, onset: Tensor, offset: Tensor, reason: str) -> None:
    """Raises for the first bad interval. `reason` may mention the `{previous}` one."""
    if bad.any():
        n = int(bad.nonzero()[0])
        previous = f"({int(onset[n - 1])}, {int(offset[n - 1])})"
        raise ValueError(
            f"track {int(track[n])}: interval ({int(onset[n])}, {int(offset[n])}) "
            + reason.format(previous=previous)
        )


def check_each(track: Tensor, onset: Tensor, offset: Tensor, num_tracks: int) -> None:
    """Raises ValueError for the first interval that is malformed in itself."""
    rows = track, onset, offset
    _refuse((track < 0) | (track >= num_tracks), *rows, f"is not on one of {num_tracks} tracks")
    _refuse(onset < 0, *rows, "is out of range: it starts before frame 0")
    _refuse(offset < onset, *rows, "ends before it starts")


def check_structure(track: Tensor, onset: Tensor, offset: Tensor, num_tracks: int) -> None:
    """Raises ValueError for the first interval that breaks the rules of `Intervals`."""
    rows = track, onset, offset
    check_each(*rows, num_tracks)
    step, later, longer = (values.diff(prepend=values[:1] - 1) for values in rows)
    same = step == 0
    unsorted = (step < 0) | same & ((later < 0) | (later == 0) & (longer < 0))
    _refuse(unsorted, *rows, "comes after {previous}; sort by track, onset and offset")
    _refuse(same & (later == 0) & (longer == 0), *rows, "is given twice, so it overlaps itself")
    _refuse(same & (onset < offset.roll(1)), *rows, "overlaps {previous}")


def check_range(
    track: Tensor, onset: Tensor, offset: Tensor, lengths: Tensor | int, max_duration: int | None
) -> None:
    """Raises ValueError for the first interval that leaves its track or is too long."""
    limit = lengths[track] if isinstance(lengths, Tensor) else torch.full_like(track, lengths)
    outside = offset >= limit
    if outside.any():
        reason = f"is out of range: the track has {int(limit[outside][0])} frames"
        _refuse(outside, track, onset, offset, reason)
    if max_duration is not None:
        reason = f"is longer than max_duration={max_duration}"
        _refuse(offset - onset > max_duration, track, onset, offset, reason)
