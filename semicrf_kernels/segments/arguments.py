"""Checks a user's arguments, and flattens their leading dimensions into items."""

from __future__ import annotations

import math
from typing import NamedTuple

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
    is_outside,
)
from ..common.dtypes import real_dtype
from .backends import NAMES
from .inputs import MAX_DURATIONS, MAX_LABELS, Inputs


class MainArgument(NamedTuple):
    """The argument that all others have to fit."""

    name: str
    tensor: Tensor
    leading: torch.Size


def frames(
    emission: Tensor, duration: Tensor, onset: Tensor | None, offset: Tensor | None
) -> tuple[Inputs, MainArgument]:
    main = _main("emission", emission, "T, C")
    check_floating("duration", duration)
    if duration.dim() < 2:
        raise ValueError(f"duration has shape {tuple(duration.shape)}; expected [K, C]")
    _check_limit("duration", "K", duration.shape[-2], MAX_DURATIONS)
    inputs = Inputs(
        emission=flatten_leading(emission, main.leading),
        onset=_per_frame("onset", onset, main),
        offset=_per_frame("offset", offset, main),
        duration=_table("duration", duration, main, duration.shape[-2]),
    )
    return inputs, main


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


def _per_frame(name: str, values: Tensor | None, main: MainArgument) -> Tensor | None:
    if values is None:
        return None
    check_companion(name, values, main.tensor.shape, main.name, main.tensor)
    return flatten_leading(values, main.leading)


def _table(name: str, values: Tensor | None, main: MainArgument, *rows: int) -> Tensor | None:
    """[items, *rows, C], from one table for all items or one for each."""
    if values is None:
        return None
    check_floating(name, values)
    check_companion(name, values, values.shape, main.name, main.tensor)
    shared = (*rows, main.tensor.shape[-1])
    each = (*main.leading, *shared)
    if values.shape != shared and values.shape != each:
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}; expected {shared} or {each} "
            f"for {main.name} of shape {tuple(main.tensor.shape)}"
        )
    # A copy, since FSDP frees a parameter's memory as soon as `forward` returns. And a shared
    # table's gradient is a sum over items, which should not be made in 16 bits.
    table = values.to(real_dtype(values.dtype), copy=True)
    return flatten_leading(table.expand(each), main.leading)
