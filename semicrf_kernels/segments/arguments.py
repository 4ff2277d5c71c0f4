"""Checks a user's arguments, and flattens their leading dimensions into items."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..common.checks import (
    MAX_FRAMES,
    MAX_TRACKS,
    PerTrack,
    check_backend_name,
    check_companion,
    check_floating,
    checked_lengths,
    flatten_leading,
    frame_mask,
    is_outside,
    require_integers,
)
from ..common.dtypes import real_dtype
from .backends import NAMES
from .inputs import MAX_CELLS, MAX_DURATIONS, MAX_LABELS, Inputs


class MainArgument(NamedTuple):
    """The argument that all others have to fit."""

    name: str
    tensor: Tensor
    leading: torch.Size


def frames(
    emission: Tensor,
    duration: Tensor,
    onset: Tensor | None,
    offset: Tensor | None,
    tail: Tensor | None,
    mask: Tensor | None,
) -> tuple[Inputs, MainArgument]:
    main = _main("emission", emission, "T, C")
    check_floating("duration", duration)
    if duration.dim() < 2:
        raise ValueError(f"duration has shape {tuple(duration.shape)}; expected [K, C]")
    _check_limit("duration", "K", duration.shape[-2], MAX_DURATIONS)
    if tail is not None:
        _check_cells(emission)
    inputs = Inputs(
        emission=flatten_leading(emission, main.leading),
        onset=_per_frame("onset", onset, main),
        offset=_per_frame("offset", offset, main),
        duration=_table("duration", duration, main, duration.shape[-2]),
        tail=_table("tail", tail, main),
        mask=_mask(mask, emission),
    )
    return inputs, main


def of_layer(
    emission: Tensor, mask: Tensor | None, **tables: Tensor | None
) -> tuple[Inputs, torch.Size]:
    """The inputs and the leading dimensions, for a module's own tables, which fit each other.

    Without a `duration`, it is a linear chain. The tables are not copied.
    """
    main = _main("emission", emission, "T, C")
    initial = tables["initial"]
    assert initial is not None
    if emission.shape[-1] != initial.shape[0]:
        expected = f"[..., T, {initial.shape[0]}]"
        raise ValueError(f"emission has shape {tuple(emission.shape)}; expected {expected}")
    check_companion("the module's parameter", initial, None, "emission", emission)
    flat = flatten_leading(emission, main.leading)
    items, _, labels = flat.shape
    expanded: dict[str, Any] = {
        name: _in_real_dtype(table).expand(items, *table.shape)
        for name, table in tables.items()
        if table is not None
    }
    if "duration" not in expanded:
        expanded["duration"] = expanded["initial"].new_zeros(labels).expand(items, 1, labels)
    return Inputs(emission=flat, mask=_mask(mask, emission), **expanded), main.leading


def spans(scores: Tensor) -> tuple[Inputs, MainArgument]:
    main = _main("scores", scores, "T, K, C")
    _check_limit("scores", "K", scores.shape[-2], MAX_DURATIONS)
    return Inputs(spans=flatten_leading(scores, main.leading)), main


def complete(
    inputs: Inputs,
    main: MainArgument,
    transition: Tensor | None,
    initial: Tensor | None,
    final: Tensor | None,
    lengths: PerTrack | None,
    backend: str | None,
) -> Inputs:
    """Adds the arguments that both sources share."""
    if lengths is not None and inputs.mask is not None:
        raise ValueError("lengths and mask are both given; the mask can leave out the padding too")
    size = main.tensor.shape[: len(main.leading) + 1]
    lengths = checked_lengths(lengths, size, main.tensor.device, "item")
    check_backend_name(backend, NAMES)
    return inputs._replace(
        transition=_table("transition", transition, main, main.tensor.shape[-1]),
        initial=_table("initial", initial, main),
        final=_table("final", final, main),
        lengths=lengths,
        backend=backend,
    )


def frame_labels(labels: Tensor, leading: torch.Size, main: Tensor) -> Tensor:
    """[items, T], for the flat scores `main`."""
    require_integers("labels", labels)
    expected = *leading, main.shape[1]
    if labels.shape != expected:
        raise ValueError(f"labels has shape {tuple(labels.shape)}; expected {expected}")
    return flatten_leading(labels, leading)


def _main(name: str, values: Tensor, axes: str) -> MainArgument:
    check_floating(name, values)
    count = len(axes.split(", "))
    if values.dim() < count:
        raise ValueError(f"{name} has shape {tuple(values.shape)}; expected [..., {axes}]")
    leading = values.shape[:-count]
    _check_limit(name, "T", values.shape[-count], MAX_FRAMES)
    _check_limit(name, "C", values.shape[-1], MAX_LABELS)
    if is_outside(math.prod(leading), 0, MAX_TRACKS):
        raise ValueError(f"{name} has {math.prod(leading)} items; the limit is {MAX_TRACKS}")
    return MainArgument(name, values, leading)


def _check_limit(name: str, axis: str, size: int, limit: int) -> None:
    if is_outside(size, 1, limit):
        raise ValueError(f"{name} has {axis} = {size}; expected 1 to {limit}")


def _check_cells(emission: Tensor) -> None:
    cells = emission.shape[-2] * emission.shape[-1]
    if is_outside(cells, 1, MAX_CELLS):
        raise ValueError(f"T times C is {cells}; with a tail or a mask it may be up to {MAX_CELLS}")


def _mask(mask: Tensor | None, emission: Tensor) -> Tensor | None:
    if mask is None:
        return None
    _check_cells(emission)
    return frame_mask("mask", mask, emission.shape[:-1], emission.device)


def _per_frame(name: str, values: Tensor | None, main: MainArgument) -> Tensor | None:
    if values is None:
        return None
    check_companion(name, values, main.tensor.shape, main.name, main.tensor)
    return flatten_leading(values, main.leading)


def _table(name: str, values: Tensor | None, main: MainArgument, *rows: int) -> Tensor | None:
    """[items, *rows, C], from one table for all items or one for each."""
    if values is None:
        return None
    check_companion(name, values, None, main.name, main.tensor)
    shared = (*rows, main.tensor.shape[-1])
    each = (*main.leading, *shared)
    if values.shape not in (shared, each):
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}; expected {shared} or {each} "
            f"for {main.name} of shape {tuple(main.tensor.shape)}"
        )
    return flatten_leading(copied(values).expand(*each), main.leading)


def copied(table: Tensor) -> Tensor:
    """For a distribution that outlives `forward`, after which FSDP frees a parameter's memory."""
    return _in_real_dtype(table).clone()


def _in_real_dtype(table: Tensor) -> Tensor:
    """16 bits would not do, since a shared table's gradient is a sum over the items."""
    return table if table.dtype == real_dtype(table.dtype) else table.float()
