"""Checks a user's arguments, and flattens their leading dimensions into items."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.registration import values_are_hidden
from ..intervals import path_checks
from ..intervals.arguments import MAX_FRAMES, MAX_TRACKS, check_companion, check_floating, per_track
from ..intervals.path_checks import PerTrack
from ..intervals.scores import real_dtype
from .backends import NAMES
from .inputs import MAX_DURATIONS, MAX_LABELS, Inputs


class Given(NamedTuple):
    """The argument that all others have to fit."""

    name: str
    tensor: Tensor
    leading: torch.Size


def frames(
    emission: Tensor, duration: Tensor, onset: Tensor | None, offset: Tensor | None
) -> tuple[Inputs, Given]:
    given = _main("emission", emission, "T, C")
    check_floating("duration", duration)
    if duration.dim() < 2:
        raise ValueError(f"duration has shape {tuple(duration.shape)}; expected [K, C]")
    _check_limit("duration", "K", duration.shape[-2], MAX_DURATIONS)
    inputs = Inputs(
        emission=_flat(emission, given),
        onset=_per_frame("onset", onset, given),
        offset=_per_frame("offset", offset, given),
        duration=_table("duration", duration, given, duration.shape[-2]),
    )
    return inputs, given


def spans(scores: Tensor) -> tuple[Inputs, Given]:
    given = _main("scores", scores, "T, K, C")
    _check_limit("scores", "K", scores.shape[-2], MAX_DURATIONS)
    return Inputs(spans=_flat(scores, given)), given


def complete(
    inputs: Inputs,
    given: Given,
    transition: Tensor | None,
    initial: Tensor | None,
    final: Tensor | None,
    lengths: PerTrack | None,
    backend: str | None,
) -> Inputs:
    """Adds the arguments that both sources share."""
    if lengths is not None:
        lengths = per_track("lengths", lengths, given.leading, given.tensor.device, "item")
        if path_checks.on_host(lengths) and not values_are_hidden():
            count = given.tensor.shape[len(given.leading)]
            path_checks.check_between("lengths", lengths, 0, count, "item")
    if backend is not None and backend not in NAMES:
        raise ValueError(f"backend is {backend!r}; expected one of {NAMES}")
    return inputs._replace(
        transition=_table("transition", transition, given, given.tensor.shape[-1]),
        initial=_table("initial", initial, given),
        final=_table("final", final, given),
        lengths=lengths,
        backend=backend,
    )


def _main(name: str, values: Tensor, axes: str) -> Given:
    check_floating(name, values)
    count = len(axes.split(", "))
    if values.dim() < count:
        raise ValueError(f"{name} has shape {tuple(values.shape)}; expected [..., {axes}]")
    leading = values.shape[:-count]
    _check_limit(name, "T", values.shape[-count], MAX_FRAMES)
    _check_limit(name, "C", values.shape[-1], MAX_LABELS)
    if math.prod(leading) > MAX_TRACKS:
        raise ValueError(f"{name} has {math.prod(leading)} items; the limit is {MAX_TRACKS}")
    return Given(name, values, leading)


def _check_limit(name: str, axis: str, size: int, limit: int) -> None:
    if not 1 <= size <= limit:
        raise ValueError(f"{name} has {axis} = {size}; expected 1 to {limit}")


def _flat(values: Tensor, given: Given) -> Tensor:
    if len(given.leading) == 1:  # even a reshape that changes nothing may cost a copy in backward
        return values
    return values.reshape(math.prod(given.leading), *values.shape[len(given.leading) :])


def _per_frame(name: str, values: Tensor | None, given: Given) -> Tensor | None:
    if values is None:
        return None
    check_companion(name, values, given.tensor.shape, given.name, given.tensor)
    return _flat(values, given)


def _table(name: str, values: Tensor | None, given: Given, *rows: int) -> Tensor | None:
    """[items, *rows, C], from one table for all items or one for each."""
    if values is None:
        return None
    check_floating(name, values)
    check_companion(name, values, values.shape, given.name, given.tensor)
    shared = (*rows, given.tensor.shape[-1])
    each = (*given.leading, *shared)
    if values.shape != shared and values.shape != each:
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}; expected {shared} or {each} "
            f"for {given.name} of shape {tuple(given.tensor.shape)}"
        )
    # A copy, since FSDP frees a parameter's memory as soon as `forward` returns. And a shared
    # table's gradient is a sum over items, which should not be made in 16 bits.
    table = values.to(real_dtype(values.dtype), copy=True)
    return _flat(table.expand(each), given)
