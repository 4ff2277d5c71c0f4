"""What `Intervals` and `Segments` share: integer tensors of one length, grouped by the first."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from .checks import require_integers


class Columns:
    """The base of a frozen dataclass whose first column numbers each entry's track or item."""

    _column_names: ClassVar[tuple[str, ...]]
    _count_name: ClassVar[str]  # the field that counts the tracks or items, empty ones included

    def tolist(self) -> list[Any]:
        raise NotImplementedError

    def pin_memory(self) -> Self:
        """A copy in pinned memory. A DataLoader calls this."""
        return self._moved(lambda values: values.pin_memory())

    def __len__(self) -> int:
        return self._columns()[0].shape[0]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Columns) or other._column_names != self._column_names:
            return False
        return self.tolist() == other.tolist()

    def _columns(self) -> list[Tensor]:
        return [getattr(self, name) for name in self._column_names]

    def _rows(self) -> Tensor:
        """[columns, entries]"""
        return torch.stack(self._columns())

    def _moved(self, move: Callable[[Tensor], Tensor]) -> Self:
        raise NotImplementedError

    def _convert_columns(self) -> None:
        """Checks the tensors that the constructor was given, and stores them as int64."""
        first_name, *middle_names, last_name = self._column_names
        first = getattr(self, first_name)
        for name in self._column_names:
            values = getattr(self, name)
            require_integers(name, values)
            if values.dim() != 1 or values.shape != first.shape:
                raise ValueError(
                    f"{name} has shape {tuple(values.shape)}; {first_name}, "
                    f"{', '.join(middle_names)} and {last_name} must be one-dimensional and of "
                    "one length"
                )
            if values.device != first.device:
                raise ValueError(f"{name} is on {values.device}, {first_name} on {first.device}")
            object.__setattr__(self, name, values.long())

    def _grouped(self, entries: list[Any]) -> list[list[Any]]:
        """One list for each track or item, from one Python value for each entry."""
        groups = getattr(self, self._count_name)
        counts = torch.bincount(self._columns()[0], minlength=groups).tolist()
        bounds = accumulate(counts, initial=0)
        return [entries[begin:end] for begin, end in pairwise(bounds)]


def concatenate(batch: Sequence[Columns], kind: type[Columns]) -> tuple[Tensor, int]:
    """The rows of a whole batch, numbered on from member to member, and the tracks or items in all.

    Raises:
        TypeError: a member is not of this kind.
    """
    parts = []
    count = 0
    for number, member in enumerate(batch):
        if not isinstance(member, kind):
            found = type(member).__name__
            raise TypeError(f"item {number} must be {kind.__name__} too, not {found}")
        rows = member._rows()
        rows[0] += count
        parts.append(rows)
        count += getattr(member, kind._count_name)
    return torch.cat(parts, 1), count
