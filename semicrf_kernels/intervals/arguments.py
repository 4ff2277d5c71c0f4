"""Checks a user's arguments, and flattens their leading dimensions into tracks."""

from __future__ import annotations

import math
import numbers
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.registration import values_are_hidden
from . import backends, path_checks
from .inputs import BANDED, Inputs
from .path_checks import PerTrack
from .scores import DTYPES, SCALINGS, real_dtype
from .sets import require_integers

MAX_FRAMES = 2**24
MAX_FEATURES = 2**16
MAX_TRACKS = 2**31 - 1


class Given(NamedTuple):
    """A source of scores, and the argument that all others have to fit."""

    inputs: Inputs  # with the source's fields filled in
    size: torch.Size  # [..., T]
    name: str
    tensor: Tensor


def inner_product(q: Tensor, k: Tensor, diag: Tensor, scale: float | None, scaling: str) -> Given:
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
    inputs = Inputs(_flat(q, size), _flat(k, size), _flat(diag, size), scale=scale, scaling=scaling)
    return Given(inputs, size, "q", q)


def boundaries(onset: Tensor, offset: Tensor, diag: Tensor) -> Given:
    """The source is an inner product of no features, which scores single frames alone."""
    check_floating("diag", diag)
    if diag.dim() < 1:
        raise ValueError("diag has shape (); expected [..., T]")
    _check_size("diag", diag.shape)
    check_floating("onset", onset)
    check_floating("offset", offset)
    flat = _flat(diag, diag.shape)
    nothing = diag.new_empty((*flat.shape, 0), dtype=real_dtype(diag.dtype))
    return Given(Inputs(nothing, nothing, flat, scale=1.0), diag.shape, "diag", diag)


def dense(scores: Tensor) -> Given:
    check_floating("scores", scores)
    if scores.dim() < 2 or scores.shape[-1] != scores.shape[-2]:
        raise ValueError(f"scores has shape {tuple(scores.shape)}; expected [..., T, T]")
    size = scores.shape[:-1]
    _check_size("scores", size)
    return Given(Inputs(scores=_flat(scores, size)), size, "scores", scores)


def band(scores: Tensor) -> Given:
    check_floating("band", scores)
    if scores.dim() < 2 or not 1 <= scores.shape[-1] <= MAX_FRAMES:
        raise ValueError(
            f"band has shape {tuple(scores.shape)}; "
            f"expected [..., T, K] with K from 1 to {MAX_FRAMES}"
        )
    size = scores.shape[:-1]
    _check_size("band", size)
    inputs = Inputs(scores=_flat(scores, size), scaling=BANDED, max_duration=scores.shape[-1] - 1)
    return Given(inputs, size, "band", scores)


def complete(
    given: Given,
    skip: Tensor | None,
    onset: Tensor | None,
    offset: Tensor | None,
    duration: Tensor | None,
    lengths: PerTrack | None,
    max_duration: int | None,
    backend: str | None,
) -> Inputs:
    """Adds the arguments that all sources share."""
    leading = given.size[:-1]
    frames = given.size[-1]
    if lengths is not None:
        lengths = per_track("lengths", lengths, leading, given.tensor.device)
        if path_checks.on_host(lengths) and not values_are_hidden():
            path_checks.check_between("lengths", lengths, 0, frames)
    if max_duration is None:
        max_duration = given.inputs.max_duration
    else:
        max_duration = min(whole_number("max_duration", max_duration, 0), MAX_FRAMES)
    if backend is not None and backend not in backends.NAMES:
        raise ValueError(f"backend is {backend!r}; expected one of {backends.NAMES}")
    return given.inputs._replace(
        skip=_per_frame("skip", skip, frames - 1, given),
        onset=_per_frame("onset", onset, frames, given),
        offset=_per_frame("offset", offset, frames, given),
        duration=None if duration is None else _duration_table(duration, given),
        lengths=lengths,
        max_duration=max_duration,
        backend=backend,
    )


def _flat(values: Tensor, size: torch.Size) -> Tensor:
    """With tracks in place of the leading dimensions of `size`, which is [..., T]."""
    leading = size[:-1]
    if len(leading) == 1:  # even a reshape that changes nothing may cost a copy of the gradient
        return values
    return values.reshape(math.prod(leading), *values.shape[len(leading) :])


def _per_frame(name: str, values: Tensor | None, count: int, given: Given) -> Tensor | None:
    if values is None:
        return None
    check_companion(name, values, (*given.size[:-1], count), given.name, given.tensor)
    return _flat(values, given.size)


def _duration_table(duration: Tensor, given: Given) -> Tensor:
    """[tracks, entries]"""
    check_floating("duration", duration)
    check_companion("duration", duration, duration.shape, given.name, given.tensor)
    leading = tuple(given.size[:-1])
    shape = tuple(duration.shape)
    if not shape or shape[-1] == 0 or shape[:-1] not in ((), leading):
        per_track_shape = ", ".join([*map(str, leading), "L"])
        raise ValueError(
            f"duration has shape {shape}; expected [L] or [{per_track_shape}] with L of at least "
            f"1, for {given.name} of shape {tuple(given.tensor.shape)}"
        )
    reachable = duration[..., : given.size[-1]]
    # A shared table's gradient is a sum over tracks, which should not be made in 16 bits.
    table = reachable.to(real_dtype(duration.dtype))
    return _flat(table.expand(*leading, -1), given.size)


def per_track(
    name: str, values: PerTrack, shape: tuple[int, ...], device: torch.device, unit: str = "track"
) -> Tensor:
    """One integer for each track, flat, from one integer or from a tensor or list of `shape`.

    Among several leading dimensions, any may have size 1 instead.
    """
    if not isinstance(values, Tensor):
        try:
            values = torch.as_tensor(values, device="cpu")
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(f"{name} must hold one integer per {unit}: {error}") from None
        values = values if values.numel() else values.long()
    require_integers(name, values)
    if not path_checks.on_host(values) and values.device != device:
        raise ValueError(f"{name} is on device {values.device}, but the scores are on {device}")
    if values.dim() == 0 or _broadcasts(values.shape, shape):
        values = values.expand(shape)
    if values.shape not in (shape, (math.prod(shape),)):
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}; expected {tuple(shape)}, one per {unit}"
        )
    return values.reshape(-1).long()


def frame_mask(name: str, mask: Tensor, size: torch.Size, device: torch.device) -> Tensor:
    """[tracks, frames], from booleans of `size`, which is [..., T]."""
    if not isinstance(mask, Tensor):
        raise TypeError(f"{name} must be a tensor of booleans, not {type(mask).__name__}")
    if mask.dtype != torch.bool:
        raise TypeError(f"{name} must hold booleans, not {mask.dtype}")
    if not path_checks.on_host(mask) and mask.device != device:
        raise ValueError(f"{name} is on device {mask.device}, but the scores are on {device}")
    if mask.shape[-1:] == size[-1:] and _broadcasts(mask.shape[:-1], size[:-1]):
        mask = mask.expand(size)
    if mask.shape != size:
        raise ValueError(f"{name} has shape {tuple(mask.shape)}; expected {tuple(size)}")
    return _flat(mask, size)


def _broadcasts(given: tuple[int, ...], leading: tuple[int, ...]) -> bool:
    """No dimension is added: [items] would line up with the tracks of [items, tracks]."""
    if len(given) != len(leading) or len(leading) < 2:
        return False
    return all(size in (1, wanted) for size, wanted in zip(given, leading, strict=True))


def whole_number(name: str, value: object, least: int) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} is {value}; expected at least {least}")
    return int(value)


def cost(name: str, value: float) -> float:
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}")
    if not 0 <= value < math.inf:
        raise ValueError(f"{name} is {value}; expected a finite number of at least 0")
    return float(value)


def check_companion(
    name: str, values: Tensor, shape: tuple[int, ...], main_name: str, main: Tensor
) -> None:
    """Raises unless `values` has `shape`, and can be computed with beside `main`."""
    check_floating(name, values)
    if values.shape != shape:
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}; expected {tuple(shape)} "
            f"for {main_name} of shape {tuple(main.shape)}"
        )
    if values.device != main.device:
        raise ValueError(
            f"{name} is on device {values.device}, but {main_name} is on {main.device}"
        )
    if real_dtype(values.dtype) != real_dtype(main.dtype):
        raise TypeError(f"{name} has dtype {values.dtype}, but {main_name} has {main.dtype}")


def check_floating(name: str, values: Tensor) -> None:
    if not isinstance(values, Tensor):
        raise TypeError(f"{name} must be a tensor, not {type(values).__name__}")
    if values.dtype not in DTYPES:
        raise TypeError(f"{name} has dtype {values.dtype}; expected one of {DTYPES}")
    if values.layout != torch.strided:
        raise TypeError(f"{name} has layout {values.layout}; expected a strided tensor")


def _check_size(name: str, size: torch.Size) -> None:
    tracks = math.prod(size[:-1])
    frames = size[-1]
    if not 1 <= frames <= MAX_FRAMES:
        raise ValueError(f"{name} has T = {frames} frames; expected 1 to {MAX_FRAMES}")
    if tracks > MAX_TRACKS:
        raise ValueError(f"{name} has {tracks} tracks; the limit is {MAX_TRACKS}")
