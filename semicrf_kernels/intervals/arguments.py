"""Checks a user's arguments, and flattens their leading dimensions into tracks."""

from __future__ import annotations

import math
import numbers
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
    whole_number,
)
from ..common.dtypes import real_dtype
from . import backends
from .inputs import BANDED, Inputs
from .scores import SCALINGS

MAX_FEATURES = 2**16


class MainArgument(NamedTuple):
    """A source of scores, and the argument that all others have to fit."""

    inputs: Inputs  # with the source's fields filled in
    size: torch.Size  # [..., T]
    name: str
    tensor: Tensor


def inner_product(
    q: Tensor, k: Tensor, diag: Tensor, scale: float | None, scaling: str
) -> MainArgument:
    check_floating("q", q)
    if q.dim() < 2:
        raise ValueError(f"q has shape {tuple(q.shape)}; expected [..., T, D]")
    size = q.shape[:-1]
    features = q.shape[-1]
    _check_size("q", size)
    if not 1 <= features <= MAX_FEATURES:
        raise ValueError(f"q has D = {features} features; expected 1 to {MAX_FEATURES}")
    check_companion("k", k, q.shape, "q", q)
    if k.dtype != q.dtype:
        raise TypeError(f"k has dtype {k.dtype}, but q has {q.dtype}")
    check_companion("diag", diag, size, "q", q)
    if scaling not in SCALINGS:
        raise ValueError(f"length_scaling is {scaling!r}; expected one of {SCALINGS}")
    if scale is not None:
        if not isinstance(scale, numbers.Real):
            raise TypeError(f"scale must be a number, not {type(scale).__name__}")
        if not -math.inf < scale < math.inf:
            raise ValueError(f"scale is {scale}; expected a finite number")
        scale = float(scale)
    inputs = Inputs(
        flatten_leading(q, size[:-1]),
        flatten_leading(k, size[:-1]),
        flatten_leading(diag, size[:-1]),
        scale=scale,
        scaling=scaling,
    )
    return MainArgument(inputs, size, "q", q)


def boundaries(onset: Tensor, offset: Tensor, diag: Tensor) -> MainArgument:
    """The source is an inner product of no features, which scores single frames alone."""
    check_floating("diag", diag)
    if diag.dim() < 1:
        raise ValueError("diag has shape (); expected [..., T]")
    _check_size("diag", diag.shape)
    check_floating("onset", onset)
    check_floating("offset", offset)
    flat = flatten_leading(diag, diag.shape[:-1])
    nothing = diag.new_empty((*flat.shape, 0), dtype=real_dtype(diag.dtype))
    return MainArgument(Inputs(nothing, nothing, flat, scale=1.0), diag.shape, "diag", diag)


def dense(scores: Tensor) -> MainArgument:
    check_floating("scores", scores)
    if scores.dim() < 2 or scores.shape[-1] != scores.shape[-2]:
        raise ValueError(f"scores has shape {tuple(scores.shape)}; expected [..., T, T]")
    size = scores.shape[:-1]
    _check_size("scores", size)
    return MainArgument(Inputs(scores=flatten_leading(scores, size[:-1])), size, "scores", scores)


def band(scores: Tensor) -> MainArgument:
    check_floating("band", scores)
    if scores.dim() < 2 or not 1 <= scores.shape[-1] <= MAX_FRAMES:
        raise ValueError(
            f"band has shape {tuple(scores.shape)}; "
            f"expected [..., T, K] with K from 1 to {MAX_FRAMES}"
        )
    size = scores.shape[:-1]
    _check_size("band", size)
    inputs = Inputs(
        scores=flatten_leading(scores, size[:-1]), scaling=BANDED, max_duration=scores.shape[-1] - 1
    )
    return MainArgument(inputs, size, "band", scores)


def complete(
    main: MainArgument,
    skip: Tensor | None,
    onset: Tensor | None,
    offset: Tensor | None,
    duration: Tensor | None,
    lengths: PerTrack | None,
    max_duration: int | None,
    backend: str | None,
) -> Inputs:
    """Adds the arguments that all sources share."""
    frames = main.size[-1]
    lengths = checked_lengths(lengths, main.size, main.tensor.device)
    if max_duration is None:
        max_duration = main.inputs.max_duration
    else:
        max_duration = min(whole_number("max_duration", max_duration, 0), MAX_FRAMES)
    check_backend_name(backend, backends.NAMES)
    return main.inputs._replace(
        skip=_per_frame("skip", skip, frames - 1, main),
        onset=_per_frame("onset", onset, frames, main),
        offset=_per_frame("offset", offset, frames, main),
        duration=None if duration is None else _duration_table(duration, main),
        lengths=lengths,
        max_duration=max_duration,
        backend=backend,
    )


def _per_frame(name: str, values: Tensor | None, count: int, main: MainArgument) -> Tensor | None:
    if values is None:
        return None
    check_companion(name, values, (*main.size[:-1], count), main.name, main.tensor)
    return flatten_leading(values, main.size[:-1])


def _duration_table(duration: Tensor, main: MainArgument) -> Tensor:
    """[tracks, entries]"""
    check_floating("duration", duration)
    check_companion("duration", duration, duration.shape, main.name, main.tensor)
    leading = tuple(main.size[:-1])
    shape = tuple(duration.shape)
    if not shape or shape[-1] == 0 or shape[:-1] not in ((), leading):
        per_track_shape = ", ".join([*map(str, leading), "L"])
        raise ValueError(
            f"duration has shape {shape}; expected [L] or [{per_track_shape}] with L of at least "
            f"1, for {main.name} of shape {tuple(main.tensor.shape)}"
        )
    # To compare L with a dynamic T would limit an exported program.
    reachable = duration if torch.compiler.is_exporting() else duration[..., : main.size[-1]]
    # A shared table's gradient is a sum over tracks, which should not be made in 16 bits.
    table = reachable.to(real_dtype(duration.dtype))
    return flatten_leading(table.expand(*leading, -1), main.size[:-1])


def cost(name: str, value: float) -> float:
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}")
    if not 0 <= value < math.inf:
        raise ValueError(f"{name} is {value}; expected a finite number of at least 0")
    return float(value)


def _check_size(name: str, size: torch.Size) -> None:
    tracks = math.prod(size[:-1])
    frames = size[-1]
    if is_outside(frames, 1, MAX_FRAMES):
        raise ValueError(f"{name} has T = {frames} frames; expected 1 to {MAX_FRAMES}")
    if is_outside(tracks, 0, MAX_TRACKS):
        raise ValueError(f"{name} has {tracks} tracks; the limit is {MAX_TRACKS}")
