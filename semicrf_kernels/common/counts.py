"""How the number of tracks or items of `Intervals` and `Segments` passes through `torch.export`.

Their pytree has the columns as leaves and the count as its context, and stored programs fix that
layout. A context is a constant, so a dynamic batch takes two measures:

- A result whose count is symbolic has the count as one more leaf.
- An input matches an input of any other count. An operator compares the count at run time.
"""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from .columns import Columns
from .registration import register
from .torch_internals import register_pytree

# For the first column of each object that was flattened, and so maybe passed to a program.
_counts = WeakTensorKeyDictionary()


class _AnyCount(int):
    """Equal to every other such count. Earlier releases stored a plain integer."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _AnyCount) or int(self) == other

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = int.__hash__


def register_columns(kind: type[Columns], name: str, make: Callable[[Any, int], Any]) -> None:
    """Makes `kind` a pytree. `make` builds one from its columns and its count."""

    def rebuild(children: Sequence[Any], context: int | None) -> Any:
        if context is None:
            return make(children[:-1], children[-1])
        return make(children, int(context))

    register_pytree(kind, name, _take_apart, rebuild, _dump, _load)


def _take_apart(columns: Columns) -> tuple[dict[str, Any], int | None]:
    children = dict(zip(columns._column_names, columns._columns(), strict=True))
    count = getattr(columns, columns._count_name)
    if _is_symbolic(count):
        return children | {columns._count_name: count}, None
    if torch.compiler.is_dynamo_compiling():
        return children, count
    first = columns._columns()[0]
    if type(first) is Tensor:
        _counts[first] = count
    return children, _AnyCount(count)


def _is_symbolic(count: int) -> bool:
    if not torch.compiler.is_dynamo_compiling():
        return isinstance(count, torch.SymInt)
    # Dynamo shows a symbolic number as an int. This module is slow to import, but loaded by now.
    from torch.fx.experimental.symbolic_shapes import has_static_value

    return not has_static_value(count)


def _dump(context: int | None) -> str:
    return json.dumps({"example": int(context)} if isinstance(context, _AnyCount) else context)


def _load(text: str) -> int | None:
    context = json.loads(text)
    return _AnyCount(context["example"]) if isinstance(context, dict) else context


def checked_rows(columns: Columns, shape: Sequence[int], what: str, unit: str) -> Tensor:
    """[columns, entries]. Raises ValueError unless the count is that of the leading dimensions."""
    if not torch.compiler.is_exporting():
        check_count(getattr(columns, columns._count_name), shape, what, unit)
        return columns._rows()
    first, *others = columns._columns()
    (first,) = _counted(first, list(shape), what, unit)
    return torch.stack([first, *others])


def check_count(count: int, shape: Sequence[int], what: str, unit: str) -> None:
    if count != math.prod(shape):
        raise ValueError(
            f"{what} are given for {count} {unit}; expected {math.prod(shape)} "
            f"for leading dimensions {tuple(shape)}"
        )


def _check_flattened(first: Tensor, shape: list[int], what: str, unit: str) -> list[Tensor]:
    if first in _counts:
        check_count(_counts[first], shape, what, unit)
    return [first.clone()]


_counted = register(
    "counted(Tensor first, SymInt[] shape, str what, str unit) -> Tensor[]",
    _check_flattened,
    lambda first, *_: [torch.empty_like(first)],
)
