"""From Python lists of `(onset, offset)` pairs to rows (track, onset, offset), [3, intervals]."""

from __future__ import annotations

import operator
import struct
from collections.abc import Iterable, Sequence
from itertools import chain, starmap
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .registration import values_are_hidden

Pairs = Sequence[tuple[int, int]]
# One list for each track. They may be grouped in further lists, such as [item][track].
IntervalLists = Sequence[Sequence[Any]]

_LARGEST_FRAME = 2**63 - 1
_PAIR = struct.Struct("qq")


def by_track(
    lists: IntervalLists, shape: Sequence[int] | None = None, name: str = "intervals"
) -> Sequence[Pairs]:
    """One list for each track, row-major. If they are nested, that has to follow `shape`.

    Raises:
        TypeError: they are not lists.
        ValueError: they are nested in another way.
    """
    if not isinstance(lists, Sequence):
        raise TypeError(
            f"intervals must be Intervals or one list per track, not {type(lists).__name__}"
        )
    if shape is None:
        while _is_nested(lists):
            lists = list(chain.from_iterable(lists))
        return lists
    if len(shape) < 2 or not _is_nested(lists):
        return lists
    level: list[tuple[str, Any]] = [(name, lists)]
    for size in shape:
        for name, group in level:
            if not isinstance(group, Sequence):
                raise TypeError(f"{name} must be a list, not {type(group).__name__}")
            if len(group) != size:
                raise ValueError(
                    f"{name} has {len(group)} entries; expected {size} "
                    f"for leading dimensions {tuple(shape)}"
                )
        level = [(f"{name}[{n}]", x) for name, group in level for n, x in enumerate(group)]
    return [pairs for _, pairs in level]


def _is_nested(lists: Sequence[Any]) -> bool:
    """Whether the first thing that would be a pair is a list of pairs instead."""
    for group in lists:
        if isinstance(group, list | tuple) and len(group) > 0:
            entry = group[0]
            if not isinstance(entry, list | tuple):
                return False
            return len(entry) == 0 or isinstance(entry[0], list | tuple)
    return False


def to_rows(tracks: Sequence[Pairs], sort: bool) -> Tensor:
    """On the CPU, and in the order given unless they are to be sorted.

    Raises:
        TypeError: a track holds something other than pairs of integers.
        ValueError: a frame does not fit 64 bits.
    """
    if not values_are_hidden():  # the compiler cannot follow the quick way
        try:
            return _in_bulk(tracks, sort)
        except (TypeError, struct.error):
            pass  # the plain way takes iterators too, and can say what is wrong
    rows = []
    for track, pairs in enumerate(tracks):
        rows += _rows_of(track, pairs)
    if sort:
        rows = sorted(rows)
    return torch.tensor(rows, dtype=torch.long, device="cpu").reshape(-1, 3).T


def _in_bulk(tracks: Sequence[Pairs], sort: bool) -> Tensor:
    """With no Python step for each interval."""
    counts = np.fromiter(map(len, tracks), np.int64, len(tracks))
    # Unlike numpy, this refuses floats and whatever is no pair.
    packed = b"".join(starmap(_PAIR.pack, chain.from_iterable(tracks)))
    onset, offset = np.frombuffer(packed, np.int64).reshape(-1, 2).T
    track = np.arange(len(tracks), dtype=np.int64).repeat(counts)
    rows = np.stack([track, onset, offset])
    is_in_order = (track[1:] > track[:-1]) | (onset[1:] > onset[:-1])
    if sort and not is_in_order.all():
        rows = rows.take(np.lexsort((offset, onset, track)), axis=1)
    return torch.from_numpy(rows)


def _rows_of(track: int, pairs: Pairs) -> list[tuple[int, int, int]]:
    expected = f"intervals: track {track} must be a list of (onset, offset) pairs of integers"
    if not isinstance(pairs, Iterable):
        raise TypeError(f"{expected}, not {type(pairs).__name__}")
    rows = []
    for pair in pairs:
        try:
            onset, offset = pair
            onset = operator.index(onset)
            offset = operator.index(offset)
        except (TypeError, ValueError):
            raise TypeError(f"{expected}, but holds {pair!r}") from None
        if max(abs(onset), abs(offset)) > _LARGEST_FRAME:
            raise ValueError(f"track {track}: interval ({onset}, {offset}) is out of range")
        rows.append((track, onset, offset))
    return rows
