"""Sets of closed, non-overlapping intervals on many tracks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..common.checks import to_array
from ..common.columns import Columns, concatenate
from ..common.counts import register_columns
from ..common.lists import ListFormat, Lists, flatten_lists, to_rows
from ..common.registration import values_are_hidden
from ..common.torch_internals import register_collation

Rows = NDArray[np.int64]  # track, onset and offset
IntervalLists = Lists  # of (onset, offset)

INTERVAL_LISTS = ListFormat("interval", "track", 2, "(onset, offset) pairs of integers")


@dataclass(frozen=True, eq=False)
class Intervals(Columns):
    """Closed intervals of frames, sorted by track, onset and offset.

    Intervals of one track may share an end point but do not overlap, and none is there twice.
    `[t, t]` is a single frame. Leading dimensions are flattened into `track`, row-major.

    The checks are made once, here, so a loss on a GPU need not wait for them. The three tensors are
    the leaves of a pytree, for `torch.func` and `torch.export`.

    Attributes:
        track, onset, offset: integer tensors of one length, on one device.
        num_tracks: the number of tracks, empty ones included.

    Raises:
        TypeError: the tensors do not hold integers.
        ValueError: an interval is reversed, negative, out of order or overlaps another.

    Example:
        >>> notes = Intervals.from_lists([[(0, 4), (4, 9)], [], [(2, 2)]])
        >>> notes.track, notes.onset, notes.offset
        (tensor([0, 0, 2]), tensor([0, 4, 2]), tensor([4, 9, 2]))
    """

    _column_names = "track", "onset", "offset"
    _count_name = "num_tracks"

    track: Tensor
    onset: Tensor
    offset: Tensor
    num_tracks: int
    # At least the largest offset and duration, if known: this stays on the host. It has no
    # annotation, so it is no field, and `dataclasses.replace` works it out again.
    _extent = 0, 0

    def __post_init__(self) -> None:
        self._convert_columns()
        if not values_are_hidden():
            self._check(to_array(self._rows()))

    def _check(self, rows: Rows) -> None:
        check_structure(rows, self.num_tracks)
        _, onset, offset = rows
        last_offset = int(offset.max(initial=0))
        longest = int((offset - onset).max(initial=0))
        object.__setattr__(self, "_extent", (last_offset, longest))

    @classmethod
    def _unchecked(
        cls, rows: Iterable[Tensor], num_tracks: int, extent: tuple[int, int] = (0, 0)
    ) -> Intervals:
        """From rows (track, onset, offset) that are known to be valid."""
        intervals = object.__new__(cls)
        fields = "track", "onset", "offset", "num_tracks", "_extent"
        for name, value in zip(fields, (*rows, num_tracks, extent), strict=True):
            object.__setattr__(intervals, name, value)
        return intervals

    @classmethod
    def from_lists(
        cls, tracks: IntervalLists, device: torch.device | str | None = None
    ) -> Intervals:
        """From one list of `(onset, offset)` pairs per track, each in any order.

        Lists that are nested as [item][track] are taken item by item.
        """
        tracks = flatten_lists(tracks, INTERVAL_LISTS)
        rows = to_rows(tracks, INTERVAL_LISTS, sort=True)
        intervals = cls._unchecked(rows.unbind(), len(tracks))
        if not values_are_hidden():
            intervals._check(to_array(rows))
        return intervals if device is None else intervals.to(device)

    def tolist(self) -> list[list[tuple[int, int]]]:
        """One list of `(onset, offset)` tuples per track."""
        return self._grouped(_pairs(self.onset.cpu(), self.offset.cpu()))

    def to(self, device: torch.device | str, non_blocking: bool = False) -> Intervals:
        """The same intervals on another device. `non_blocking` holds for CUDA devices alone."""
        involves_cuda = "cuda" in (torch.device(device).type, self.track.device.type)
        non_blocking = non_blocking and involves_cuda
        return self._moved(lambda values: values.to(device, non_blocking=non_blocking))

    def _moved(self, move: Callable[[Tensor], Tensor]) -> Intervals:
        columns = [move(values) for values in self._columns()]
        return self._unchecked(columns, self.num_tracks, self._extent)


def join(batch: Sequence[Intervals]) -> Intervals:
    """The tracks of all items, in order."""
    rows, num_tracks = concatenate(batch, Intervals)
    last_offset = max(item._extent[0] for item in batch)
    longest = max(item._extent[1] for item in batch)
    return Intervals._unchecked(rows.unbind(), num_tracks, (last_offset, longest))


register_collation(Intervals, join)
torch.serialization.add_safe_globals([Intervals])
register_columns(Intervals, "semicrf_kernels.Intervals", Intervals._unchecked)


def _pairs(onset: Tensor, offset: Tensor) -> list[tuple[int, int]]:
    """Making tuples is slow, so where there are many to a frame, tracks share the equal ones."""
    frames = int(offset.max()) + 1 if len(offset) else 1
    if len(offset) < 16 * frames:
        return list(zip(onset.tolist(), offset.tolist(), strict=True))
    keys, index = (onset * frames + offset).unique(return_inverse=True)
    distinct = zip((keys // frames).tolist(), (keys % frames).tolist(), strict=True)
    return np.fromiter(distinct, object, len(keys))[index.numpy()].tolist()


def refuse(bad: NDArray[np.bool_], rows: Rows, reason: str) -> None:
    """`bad` is for the last intervals. `reason` may mention the `{previous}` one."""
    if bad.any():
        n = bad.argmax() + rows.shape[1] - len(bad)
        track, onset, offset = rows[:, n]
        previous = f"({rows[1, n - 1]}, {rows[2, n - 1]})"
        raise ValueError(
            f"track {track}: interval ({onset}, {offset}) {reason.format(previous=previous)}"
        )


def check_each(rows: Rows, num_tracks: int) -> None:
    """Raises ValueError for the first interval that is malformed in itself."""
    track, onset, offset = rows
    refuse((track < 0) | (track >= num_tracks), rows, f"is not on one of {num_tracks} tracks")
    refuse(onset < 0, rows, "is out of range: it starts before frame 0")
    refuse(offset < onset, rows, "ends before it starts")


def check_structure(rows: Rows, num_tracks: int) -> None:
    """Raises ValueError for the first interval that breaks the rules of `Intervals`."""
    check_each(rows, num_tracks)
    step, later, longer = rows[:, 1:] - rows[:, :-1]
    same = step == 0
    overlaps = rows[1, 1:] < rows[2, :-1]
    if ((step < 0) | same & (overlaps | (later + longer == 0))).any():
        unsorted = (step < 0) | same & ((later < 0) | (later == 0) & (longer < 0))
        refuse(unsorted, rows, "comes after {previous}; sort by track, onset and offset")
        refuse(same & (later == 0) & (longer == 0), rows, "is given twice, so it overlaps itself")
        refuse(same & overlaps, rows, "overlaps {previous}")


def check_range(rows: Rows, lengths: Rows | int, max_duration: int | None) -> None:
    """Raises ValueError for the first interval that leaves its track or is too long."""
    track, onset, offset = rows
    limit = lengths[track] if isinstance(lengths, np.ndarray) else lengths
    if (outside := offset >= limit).any():
        frames = np.broadcast_to(limit, outside.shape)[outside][0]
        refuse(outside, rows, f"is out of range: the track has {frames} frames")
    if max_duration is not None:
        reason = f"is longer than max_duration={max_duration}, which for a band is K - 1"
        refuse(offset - onset > max_duration, rows, reason)
