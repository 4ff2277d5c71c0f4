"""Labelled segments that tile the frames of many items."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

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
from ..common.lists import by_track
from ..common.registration import values_are_hidden
from ..common.torch_internals import register_collation, register_pytree

Rows = NDArray[np.int64]  # item, onset, offset and label
# One list of (onset, offset, label) for each item. They may be grouped in further lists.
SegmentLists = Sequence[Sequence[Any]]

_COLUMNS = "item", "onset", "offset", "label"
_LARGEST = 2**63 - 1


@dataclass(frozen=True, eq=False)
class Segments:
    """Closed, labelled segments, sorted by item and onset.

    An item's first segment starts on frame 0, and each further one on the frame after the last
    one's offset. Leading dimensions are flattened into `item`, row-major.

    Attributes:
        item, onset, offset, label: integer tensors of one length, on one device.
        num_items: the number of items, empty ones included.

    Raises:
        TypeError: the tensors do not hold integers.
        ValueError: a segment is reversed, has a negative label, leaves a gap or overlaps another.
    """

    item: Tensor
    onset: Tensor
    offset: Tensor
    label: Tensor
    num_items: int

    def __post_init__(self) -> None:
        for name in _COLUMNS:
            values = getattr(self, name)
            require_integers(name, values)
            if values.dim() != 1 or values.shape != self.item.shape:
                raise ValueError(
                    f"{name} has shape {tuple(values.shape)}; item, onset, offset and label must "
                    "be one-dimensional and of one length"
                )
            if values.device != self.item.device:
                raise ValueError(f"{name} is on {values.device}, item on {self.item.device}")
            object.__setattr__(self, name, values.long())
        if not values_are_hidden():
            check_tiling(to_array(rows_of(self)), self.num_items)

    @classmethod
    def _unchecked(cls, columns: Iterable[Tensor], num_items: int) -> Segments:
        segments = object.__new__(cls)
        for name, value in zip((*_COLUMNS, "num_items"), (*columns, num_items), strict=True):
            object.__setattr__(segments, name, value)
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
        leading, frames = labels.shape[:-1], labels.shape[-1]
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
        lengths = sizes.new_zeros(self.num_items).index_add_(0, self.item, sizes)
        inside = torch.arange(frames, device=sizes.device) < lengths[:, None]
        labels = sizes.new_full(inside.shape, padding)
        return labels.masked_scatter_(inside, self.label.repeat_interleave(sizes))

    def tolist(self) -> list[list[tuple[int, int, int]]]:
        """One list of `(onset, offset, label)` tuples for each item."""
        columns = self.onset.tolist(), self.offset.tolist(), self.label.tolist()
        triples = list(zip(*columns, strict=True))
        counts = torch.bincount(self.item, minlength=self.num_items).tolist()
        return [triples[begin:end] for begin, end in pairwise(accumulate(counts, initial=0))]

    def to(self, device: torch.device | str) -> Segments:
        """The same segments on another device."""
        return self._moved(lambda values: values.to(device))

    def pin_memory(self) -> Segments:
        """The same segments in pinned memory. A DataLoader calls this."""
        return self._moved(lambda values: values.pin_memory())

    def _moved(self, move: Callable[[Tensor], Tensor]) -> Segments:
        return self._unchecked([move(getattr(self, name)) for name in _COLUMNS], self.num_items)

    def __len__(self) -> int:
        return self.item.shape[0]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Segments) and self.tolist() == other.tolist()


def rows_of(segments: Segments) -> Tensor:
    """[4, segments]"""
    return torch.stack([segments.item, segments.onset, segments.offset, segments.label])


def rows_of_lists(lists: SegmentLists, shape: Sequence[int] | None = None) -> tuple[Tensor, int]:
    """Sorted rows on the CPU, and the number of items. Nested lists have to follow `shape`."""
    if not isinstance(lists, Sequence):
        raise TypeError(
            f"segments must be Segments or one list per item, not {type(lists).__name__}"
        )
    items = by_track(lists, shape, "segments")
    rows = []
    for item, triples in enumerate(items):
        rows += sorted(_rows_of_item(item, triples))
    return torch.tensor(rows, dtype=torch.long, device="cpu").reshape(-1, 4).T, len(items)


def _rows_of_item(item: int, triples: Iterable[Any]) -> list[tuple[int, int, int, int]]:
    expected = f"segments: item {item} must be a list of (onset, offset, label) in integers"
    if not isinstance(triples, Iterable):
        raise TypeError(f"{expected}, not {type(triples).__name__}")
    rows = []
    for triple in triples:
        try:
            onset, offset, label = map(operator.index, triple)
        except (TypeError, ValueError):
            raise TypeError(f"{expected}, but holds {triple!r}") from None
        if max(abs(onset), abs(offset), abs(label)) > _LARGEST:
            raise ValueError(f"item {item}: segment {(onset, offset, label)} is out of range")
        rows.append((item, onset, offset, label))
    return rows


def refuse(bad: NDArray[np.bool_], rows: Rows, reason: str) -> None:
    """Raises ValueError for the first bad segment. `reason` may mention the `{previous}` one."""
    if bad.any():
        n = bad.argmax()
        segment, previous = (tuple(rows[1:, index].tolist()) for index in (n, n - 1))
        raise ValueError(f"item {rows[0, n]}: segment {segment} {reason.format(previous=previous)}")


def check_tiling(rows: Rows, num_items: int) -> None:
    """Raises ValueError unless each item's segments follow one another from frame 0."""
    item, onset, offset, label = rows
    refuse((item < 0) | (item >= num_items), rows, f"is of no item: there are {num_items}")
    refuse(onset < 0, rows, "starts before frame 0")
    refuse(offset < onset, rows, "ends before it starts")
    refuse(label < 0, rows, "has a label out of range: it is negative")
    step = np.diff(item, prepend=-1)
    refuse(step < 0, rows, "comes after one of a later item; sort by item and onset")
    refuse((step > 0) & (onset > 0), rows, "leaves a gap: an item starts on frame 0")
    gap = (onset - 1 - np.roll(offset, 1)) * (step == 0)
    refuse(gap < 0, rows, "overlaps {previous}")
    refuse(gap > 0, rows, "leaves a gap after {previous}")


def join(batch: Sequence[Segments]) -> Segments:
    """The items of all, in order."""
    parts = []
    num_items = 0
    for number, segments in enumerate(batch):
        if not isinstance(segments, Segments):
            raise TypeError(f"item {number} must be Segments too, not {type(segments).__name__}")
        rows = rows_of(segments)
        rows[0] += num_items
        parts.append(rows)
        num_items += segments.num_items
    return Segments._unchecked(torch.cat(parts, 1).unbind(), num_items)


register_collation(Segments, join)
torch.serialization.add_safe_globals([Segments])
register_pytree(
    Segments,
    "semicrf_kernels.Segments",
    children=_COLUMNS,
    context=lambda segments: segments.num_items,
    rebuild=Segments._unchecked,
)
