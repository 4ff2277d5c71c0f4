"""From Python lists of tuples, one list for each track or item, to rows of integers."""

from __future__ import annotations

import operator
import struct
from collections.abc import Iterable, Sequence
from itertools import chain, starmap
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .registration import values_are_hidden

# One list of tuples for each track or item. They may be grouped in further lists.
Lists = Sequence[Sequence[Any]]

_LARGEST = 2**63 - 1


class ListFormat(NamedTuple):
    """What an op's lists hold, and the words for it in errors."""

    entry: str  # what one tuple is, such as "interval"
    unit: str  # what has one list, such as "track"
    columns: int  # the integers in a tuple
    description: str  # of the tuples


def flatten_lists(
    lists: Lists, kind: ListFormat, shape: Sequence[int] | None = None
) -> Sequence[Sequence[Any]]:
    """One list for each track or item, row-major. Nested lists have to follow `shape`.

    Raises:
        TypeError: they are not lists.
        ValueError: they are nested in another way.
    """
    name = f"{kind.entry}s"
    if not isinstance(lists, Sequence):
        raise TypeError(
            f"{name} must be {name.capitalize()} or one list per {kind.unit}, "
            f"not {type(lists).__name__}"
        )
    if shape is None:
        while _is_nested(lists):
            lists = list(chain.from_iterable(lists))
        return lists
    if len(shape) < 2 or not _is_nested(lists):
        return lists
    level: list[tuple[str, Any]] = [(name, lists)]
    for size in shape:
        next_level = []
        for name, group in level:
            if not isinstance(group, Sequence):
                raise TypeError(f"{name} must be a list, not {type(group).__name__}")
            if len(group) != size:
                raise ValueError(
                    f"{name} has {len(group)} entries; expected {size} "
                    f"for leading dimensions {tuple(shape)}"
                )
            next_level += [(f"{name}[{n}]", member) for n, member in enumerate(group)]
        level = next_level
    return [entries for _, entries in level]


def _is_nested(lists: Sequence[Any]) -> bool:
    """Whether the first thing that would be a tuple of integers is a list of them instead."""
    for group in lists:
        if isinstance(group, list | tuple) and len(group) > 0:
            entry = group[0]
            if not isinstance(entry, list | tuple):
                return False
            return len(entry) == 0 or isinstance(entry[0], list | tuple)
    return False


def to_rows(lists: Sequence[Sequence[Any]], kind: ListFormat, sort: bool) -> Tensor:
    """[1 + columns, entries] on the CPU. The first row numbers the list that holds each entry.

    Raises:
        TypeError: a list holds something other than tuples of `kind.columns` integers.
        ValueError: an integer does not fit 64 bits.
    """
    if not values_are_hidden():  # the compiler cannot follow the quick way
        try:
            return _in_bulk(lists, kind, sort)
        except (TypeError, struct.error):
            pass  # the plain way takes iterators too, and can say what is wrong
    rows = []
    for number, entries in enumerate(lists):
        rows += _rows_of_one_list(number, entries, kind)
    if sort:
        rows = sorted(rows)
    return torch.tensor(rows, dtype=torch.long, device="cpu").reshape(-1, 1 + kind.columns).T


def _in_bulk(lists: Sequence[Sequence[Any]], kind: ListFormat, sort: bool) -> Tensor:
    """`to_rows` with no Python step for each entry."""
    counts = np.fromiter(map(len, lists), np.int64, len(lists))
    # Unlike numpy, struct refuses floats and tuples of another length.
    pack = struct.Struct("q" * kind.columns).pack
    packed = b"".join(starmap(pack, chain.from_iterable(lists)))
    columns = np.frombuffer(packed, np.int64).reshape(-1, kind.columns).T
    number = np.arange(len(lists), dtype=np.int64).repeat(counts)
    rows = np.stack([number, *columns])
    onset = columns[0]
    is_in_order = (number[1:] > number[:-1]) | (onset[1:] > onset[:-1])
    if sort and not is_in_order.all():
        rows = rows.take(np.lexsort(rows[::-1]), axis=1)
    return torch.from_numpy(rows)


def _rows_of_one_list(number: int, entries: Any, kind: ListFormat) -> list[tuple[int, ...]]:
    expected = f"{kind.entry}s: {kind.unit} {number} must be a list of {kind.description}"
    if not isinstance(entries, Iterable):
        raise TypeError(f"{expected}, not {type(entries).__name__}")
    rows = []
    for entry in entries:
        try:
            values = [operator.index(value) for value in entry]
        except TypeError:
            values = []
        if len(values) != kind.columns:
            raise TypeError(f"{expected}, but holds {entry!r}")
        if max([abs(value) for value in values]) > _LARGEST:
            raise ValueError(f"{kind.unit} {number}: {kind.entry} {tuple(values)} is out of range")
        rows.append((number, *values))
    return rows
