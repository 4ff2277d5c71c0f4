"""Labelled segments that tile the frames of many items."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..common.checks import (
    PerTrack,
    check_between,
    per_track,
    require_integers,
    to_array,
    whole_number,
)
from ..common.columns import Columns, concatenate
from ..common.counts import register_columns
from ..common.lists import ListFormat, Lists, flatten_lists, to_rows
from ..common.registration import values_are_hidden
from ..common.torch_internals import register_collation

Rows = NDArray[np.int64]  # item, onset, offset and label
SegmentLists = Lists  # of (onset, offset, label)

SEGMENT_LISTS = ListFormat("segment", "item", 3, "(onset, offset, label) in integers")


@dataclass(frozen=True, eq=False)
class Segments(Columns):
    """Closed, labelled segments, sorted by item and onset.

    An item's first segment starts on frame 0, and each further one on the frame after the last
    one's offset. Only the results of a distribution with a mask have gaps, on masked frames.
    Leading dimensions are flattened into `item`, row-major.

    Attributes:
        item, onset, offset, label: integer tensors of one length, on one device.
        num_items: the number of items, empty ones included.

    Raises:
        TypeError: the tensors do not hold integers.
        ValueError: a segment is reversed, has a negative label, leaves a gap or overlaps another.

    Example:
        >>> Segments.from_labels(torch.tensor([[0, 0, 2, 2, 2]])).tolist()
        [[(0, 1, 0), (2, 4, 2)]]
    """

    _column_names = "item", "onset", "offset", "label"
    _count_name = "num_items"

    item: Tensor
    onset: Tensor
    offset: Tensor
    label: Tensor
    num_items: int

    def __post_init__(self) -> None:
        self._convert_columns()
        if not values_are_hidden():
            check_tiling(to_array(self._rows()), self.num_items)

    @classmethod
    def _unchecked(cls, columns: Iterable[Tensor], num_items: int) -> Segments:
        segments = object.__new__(cls)
        for name, values in zip(cls._column_names, columns, strict=True):
            object.__setattr__(segments, name, values)
        object.__setattr__(segments, "num_items", num_items)
        return segments

    @classmethod
    def from_lists(cls, items: SegmentLists, device: torch.device | str | None = None) -> Segments:
        """From one list of `(onset, offset, label)` for each item, each in any order."""
        rows, num_items = rows_of_lists(items)
        item, onset, offset, label = rows.unbind()
        segments = cls(item, onset, offset, label, num_items)
        return segments if device is None else segments.to(device)

    @classmethod
    def from_labels(
        cls, labels: Tensor, lengths: PerTrack | None = None, *, max_frames: int | None = None
    ) -> Segments:
        """Each run of equal labels becomes a segment.

        Args:
            labels: integers [..., T].
            lengths: [...]. By default an item ends where its last negative labels begin.
            max_frames: a longer run is cut into pieces of this length and a rest. Give K.

        Raises:
            TypeError, ValueError: an argument is wrong, or a label within an item is negative.
        """
        require_integers("labels", labels)
        if labels.dim() == 0:
            raise ValueError("labels has shape (); expected [..., T]")
        leading = labels.shape[:-1]
        frames = labels.shape[-1]
        flat = labels.reshape(math.prod(leading), frames).long()
        if lengths is None:
            lengths = ((flat >= 0).flip(1).cumsum(1) > 0).sum(1)
        else:
            lengths = per_track("lengths", lengths, leading, labels.device, "item")
            check_between("lengths", lengths, 0, frames, "item")
            lengths = lengths.to(labels.device)
        frame = torch.arange(frames, device=labels.device)
        starts = (flat != flat.roll(1, 1)) | (frame == 0)
        if max_frames is not None:
            run_start = (frame * starts).cummax(1).values
            starts = (frame - run_start) % whole_number("max_frames", max_frames, 1) == 0
        inside = frame < lengths[:, None]
        ends = starts.roll(-1, 1) | (frame == lengths[:, None] - 1)
        item, onset = (starts & inside).nonzero().T
        offset = (ends & inside).nonzero()[:, 1]
        return cls(item, onset, offset, flat[item, onset], len(flat))

    def to_labels(self, frames: int | None = None, padding: int = -1) -> Tensor:
        """Each frame's label, [items, frames]. By default there are the longest item's frames.

        Raises:
            ValueError: an item has more than `frames` frames.
        """
        needed = int(self.offset.max()) + 1 if len(self) else 0
        frames = needed if frames is None else whole_number("frames", frames, needed)
        sizes = self.offset - self.onset + 1
        segment = torch.repeat_interleave(sizes)
        within = (
            torch.arange(len(segment), device=sizes.device) - (sizes.cumsum(0) - sizes)[segment]
        )
        labels = sizes.new_full((self.num_items, frames), padding)
        labels[self.item[segment], self.onset[segment] + within] = self.label[segment]
        return labels

    def tolist(self) -> list[list[tuple[int, int, int]]]:
        """One list of `(onset, offset, label)` tuples for each item."""
        columns = self.onset.tolist(), self.offset.tolist(), self.label.tolist()
        return self._grouped(list(zip(*columns, strict=True)))

    def to(self, device: torch.device | str) -> Segments:
        """The same segments on another device."""
        return self._moved(lambda values: values.to(device))

    def _moved(self, move: Callable[[Tensor], Tensor]) -> Segments:
        return self._unchecked([move(values) for values in self._columns()], self.num_items)


def rows_of_lists(
    lists: SegmentLists, shape: Sequence[int] | None = None, sort: bool = True
) -> tuple[Tensor, int]:
    """Rows on the CPU, and the number of items. Nested lists have to follow `shape`."""
    items = flatten_lists(lists, SEGMENT_LISTS, shape)
    return to_rows(items, SEGMENT_LISTS, sort=sort), len(items)


def refuse(bad: NDArray[np.bool_], rows: Rows, reason: str) -> None:
    """Raises ValueError for the first bad segment. `reason` may mention the `{previous}` one."""
    if bad.any():
        n = bad.argmax()
        segment = tuple(rows[1:, n].tolist())
        previous = tuple(rows[1:, n - 1].tolist())
        raise ValueError(f"item {rows[0, n]}: segment {segment} {reason.format(previous=previous)}")


def check_segments(rows: Rows, num_items: int) -> None:
    """Raises ValueError for the first row that is no segment."""
    item, onset, offset, label = rows
    refuse((item < 0) | (item >= num_items), rows, f"is of no item: there are {num_items}")
    refuse(onset < 0, rows, "starts before frame 0")
    refuse(offset < onset, rows, "ends before it starts")
    refuse(label < 0, rows, "has a label out of range: it is negative")


def check_tiling(rows: Rows, num_items: int, shown: Rows | None = None) -> None:
    """Raises ValueError unless each item's segments follow one another from frame 0.

    The error quotes `shown`, which has the same segments in the caller's frame numbers.
    """
    shown = rows if shown is None else shown
    check_segments(shown, num_items)
    item, onset, offset, _ = rows
    step = np.diff(item, prepend=-1)
    refuse(step < 0, shown, "comes after one of a later item; sort by item and onset")
    refuse((step > 0) & (onset > 0), shown, "leaves a gap: an item starts on its first frame")
    gap = (onset - 1 - np.roll(offset, 1)) * (step == 0)
    refuse(gap < 0, shown, "overlaps {previous}")
    refuse(gap > 0, shown, "leaves a gap after {previous}")


def join(batch: Sequence[Segments]) -> Segments:
    """The items of all, in order."""
    rows, num_items = concatenate(batch, Segments)
    return Segments._unchecked(rows.unbind(), num_items)


register_collation(Segments, join)
torch.serialization.add_safe_globals([Segments])
register_columns(Segments, "semicrf_kernels.Segments", Segments._unchecked)
