"""Sets of closed, non-overlapping intervals on many tracks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..common.checks import require_integers, to_array
from ..common.lists import IntervalLists, by_track, to_rows
from ..common.registration import values_are_hidden
from ..common.torch_internals import register_collation, register_pytree

Rows = NDArray[np.int64]  # track, onset and offset


@dataclass(frozen=True, eq=False)
class Intervals:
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
    """

    track: Tensor
    onset: Tensor
    offset: Tensor
    num_tracks: int
    # At least the largest offset and duration, if known: this stays on the host. It has no
    # annotation, so it is no field, and `dataclasses.replace` works it out again.
    _extent = 0, 0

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
        if not values_are_hidden():
            self._check(to_array(torch.stack([self.track, self.onset, self.offset])))

    def _check(self, rows: Rows) -> None:
        check_structure(rows, self.num_tracks)
        extent = int(rows[2].max(initial=0)), int((rows[2] - rows[1]).max(initial=0))
        object.__setattr__(self, "_extent", extent)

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
        tracks = by_track(tracks)
        rows = to_rows(tracks, sort=True)
        intervals = cls._unchecked(rows.unbind(), len(tracks))
        if not values_are_hidden():
            intervals._check(to_array(rows))
        return intervals if device is None else intervals.to(device)

    def tolist(self) -> list[list[tuple[int, int]]]:
        """One list of `(onset, offset)` tuples per track."""
        pairs = _pairs(self.onset.cpu(), self.offset.cpu())
        counts = torch.bincount(self.track, minlength=self.num_tracks).tolist()
        return [pairs[begin:end] for begin, end in pairwise(accumulate(counts, initial=0))]

    def to(self, device: torch.device | str, non_blocking: bool = False) -> Intervals:
        """The same intervals on another device. `non_blocking` holds for CUDA devices alone."""
        non_blocking = non_blocking and "cuda" in (
            torch.device(device).type,
            self.track.device.type,
        )
        return self._moved(lambda values: values.to(device, non_blocking=non_blocking))

    def pin_memory(self) -> Intervals:
        """The same intervals in pinned memory. A DataLoader calls this."""
        return self._moved(lambda values: values.pin_memory())

    def _moved(self, move: Callable[[Tensor], Tensor]) -> Intervals:
        rows = move(self.track), move(self.onset), move(self.offset)
        return self._unchecked(rows, self.num_tracks, self._extent)

    def __len__(self) -> int:
        return self.track.shape[0]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Intervals) and self.tolist() == other.tolist()


def join(batch: Sequence[Intervals]) -> Intervals:
    """The tracks of all items, in order."""
    tracks = []
    num_tracks = 0
    for number, item in enumerate(batch):
        if not isinstance(item, Intervals):
            raise TypeError(f"item {number} must be Intervals too, not {type(item).__name__}")
        tracks.append(item.track + num_tracks)
        num_tracks += item.num_tracks
    onset = torch.cat([item.onset for item in batch])
    offset = torch.cat([item.offset for item in batch])
    last_offset = max(item._extent[0] for item in batch)
    longest = max(item._extent[1] for item in batch)
    rows = torch.cat(tracks), onset, offset
    return Intervals._unchecked(rows, num_tracks, (last_offset, longest))


register_collation(Intervals, join)
torch.serialization.add_safe_globals([Intervals])
register_pytree(
    Intervals,
    "semicrf_kernels.Intervals",
    children=("track", "onset", "offset"),
    context=lambda intervals: intervals.num_tracks,
    rebuild=Intervals._unchecked,
)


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
    same, overlaps = step == 0, rows[1, 1:] < rows[2, :-1]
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
