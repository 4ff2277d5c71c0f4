"""The checks of a user's arguments that all ops share."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .dtypes import DTYPES, real_dtype
from .registration import values_are_hidden

MAX_FRAMES = 2**24
MAX_TRACKS = 2**31 - 1

PerTrack = Tensor | Sequence[int] | np.ndarray | int


def on_host(values: Tensor) -> bool:
    return values.device.type == "cpu"


def to_array(values: Tensor) -> NDArray[Any]:
    """For checks, where numpy's operations take a tenth of the time of torch's."""
    return values.cpu().numpy()


def is_outside(size: int, least: int, most: int) -> bool:
    """A test of a dynamic size would limit an exported program, so there the operators make it."""
    return not torch.compiler.is_exporting() and not least <= size <= most


def require_integers(name: str, values: object) -> None:
    if not isinstance(values, Tensor):
        raise TypeError(f"{name} must be a tensor of integers, not {type(values).__name__}")
    if values.dtype.is_floating_point or values.dtype.is_complex or values.dtype == torch.bool:
        raise TypeError(f"{name} must hold integers, not {values.dtype}")


def check_between(
    name: str, values: Tensor, low: int, high: Tensor | int, unit: str = "track"
) -> None:
    """Raises ValueError for the first track whose value is not in low..high."""
    found = to_array(values)
    limit = to_array(high) if isinstance(high, Tensor) else high
    bad = (found < low) | (found > limit)
    if bad.any():
        track = bad.argmax()
        highest = np.broadcast_to(limit, found.shape)[track]
        raise ValueError(
            f"{name} is {found[track]} for {unit} {track}; expected {low} to {highest}"
        )


def check_floating(name: str, values: Tensor) -> None:
    if not isinstance(values, Tensor):
        raise TypeError(f"{name} must be a tensor, not {type(values).__name__}")
    if values.dtype not in DTYPES:
        raise TypeError(f"{name} has dtype {values.dtype}; expected one of {DTYPES}")
    if values.layout != torch.strided:
        raise TypeError(f"{name} has layout {values.layout}; expected a strided tensor")


def check_companion(
    name: str, values: Tensor, shape: tuple[int, ...] | None, main_name: str, main: Tensor
) -> None:
    """Raises unless `values` has `shape`, if one is given, and goes with `main`."""
    check_floating(name, values)
    if shape is not None and values.shape != shape:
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


def whole_number(name: str, value: object, least: int) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} is {value}; expected at least {least}")
    return int(value)


def flatten_leading(values: Tensor, leading: torch.Size) -> Tensor:
    """`values` with one dimension, of tracks or items, in place of the `leading` ones."""
    if len(leading) == 1:  # even a reshape that changes nothing may cost a copy of the gradient
        return values
    return values.reshape(math.prod(leading), *values.shape[len(leading) :])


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
    if not on_host(values) and values.device != device:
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
    if not on_host(mask) and mask.device != device:
        raise ValueError(f"{name} is on device {mask.device}, but the scores are on {device}")
    if mask.shape[-1:] == size[-1:] and _broadcasts(mask.shape[:-1], size[:-1]):
        mask = mask.expand(size)
    if mask.shape != size:
        raise ValueError(f"{name} has shape {tuple(mask.shape)}; expected {tuple(size)}")
    return flatten_leading(mask, size[:-1])


def _broadcasts(given: tuple[int, ...], leading: tuple[int, ...]) -> bool:
    """No dimension is added: [items] would line up with the tracks of [items, tracks]."""
    if len(given) != len(leading) or len(leading) < 2:
        return False
    return all(size in (1, wanted) for size, wanted in zip(given, leading, strict=True))


def checked_lengths(
    lengths: PerTrack | None, size: torch.Size, device: torch.device, unit: str = "track"
) -> Tensor | None:
    """Flat lengths for scores of `size`, which is [..., T].

    Lengths that cannot be read now, on a GPU or under the compiler, are left to the operators.
    """
    if lengths is None:
        return None
    lengths = per_track("lengths", lengths, size[:-1], device, unit)
    if on_host(lengths) and not values_are_hidden():
        check_between("lengths", lengths, 0, size[-1], unit)
    return lengths


def check_backend_name(backend: str | None, names: Collection[str]) -> None:
    if backend is not None and backend not in names:
        raise ValueError(f"backend is {backend!r}; expected one of {names}")
