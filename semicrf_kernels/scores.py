"""The two sources of interval scores, with their leading dimensions flattened into tracks."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass

import torch
from torch import Tensor

DTYPES = (torch.float32, torch.float64, torch.bfloat16, torch.float16)
SCALINGS = ("linear", "sqrt", "none")
Tracks = Tensor | slice  # some of them, or all
ALL = slice(None)
MAX_FRAMES = 2**24
MAX_FEATURES = 2**16
MAX_TRACKS = 2**31 - 1
_GATHERED_VALUES = 2**18  # of q and of k at a time, when no graph is recorded


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype of products, and of results, for inputs of `dtype`."""
    return torch.float64 if dtype == torch.float64 else torch.float32


def wide_dtype(device: torch.device) -> torch.dtype:
    """The dtype of sums along a whole track. Apple's GPUs have no float64."""
    return torch.float32 if device.type == "mps" else torch.float64


# Not named tuples, whose properties the compiler of torch 2.10 cannot follow.
@dataclass(frozen=True)
class InnerProduct:
    """score(i, j) = scale * f(j - i) * <q[i], k[j]> for i < j, and diag[i] for i = j."""

    q: Tensor  # [tracks, frames, features]; with no features, every product is 0
    k: Tensor
    diag: Tensor  # [tracks, frames]
    scale: float | None  # None: 1 / sqrt(features)
    scaling: str

    @property
    def dtype(self) -> torch.dtype:
        return self.q.dtype

    @property
    def factor(self) -> float:
        return 1 / math.sqrt(self.q.shape[-1]) if self.scale is None else self.scale

    def weight(self, duration: Tensor) -> Tensor:
        """scale * f(duration)"""
        length = duration.clamp(min=0).to(real_dtype(self.dtype))
        if self.scaling == "none":
            return torch.full_like(length, self.factor)
        return self.factor * (length.sqrt() if self.scaling == "sqrt" else length)

    def block(self, tracks: Tracks, onsets: slice, offsets: slice) -> Tensor:
        """[tracks, onsets, offsets]; entries with offset <= onset mean nothing."""
        real = real_dtype(self.dtype)
        products = self.q[tracks, onsets].to(real) @ self.k[tracks, offsets].to(real).mT
        onset, offset = frames_of(onsets, offsets, self.q.device)
        return products.mul_(self.weight(offset - onset))

    def row(self, onset: Tensor) -> Tensor:
        """[tracks, offsets], for one onset in each track."""
        real = real_dtype(self.dtype)
        track, offset = (torch.arange(n, device=onset.device) for n in self.diag.shape)
        products = self.q[track, onset].to(real)[:, None] @ self.k.to(real).mT
        return products[:, 0] * self.weight(offset - onset[:, None])

    def at(self, track: Tensor, onset: Tensor, offset: Tensor) -> Tensor:
        """The score of each listed interval."""
        real = real_dtype(self.dtype)

        def products(track: Tensor, onset: Tensor, offset: Tensor) -> Tensor:
            return (self.q[track, onset].to(real) * self.k[track, offset].to(real)).sum(-1)

        if torch.is_grad_enabled() or torch.compiler.is_compiling():
            product = products(track, onset, offset)
        else:
            size = _GATHERED_VALUES // max(self.q.shape[-1], 1)
            parts = track.split(size), onset.split(size), offset.split(size)
            product = torch.cat([products(*part) for part in zip(*parts, strict=True)])
        single = self.diag[track, onset].to(real)
        return torch.where(onset == offset, single, product * self.weight(offset - onset))


@dataclass(frozen=True)
class Dense:
    """Scores given outright."""

    scores: Tensor  # [tracks, onset, offset]

    @property
    def dtype(self) -> torch.dtype:
        return self.scores.dtype

    @property
    def diag(self) -> Tensor:
        return self.scores.diagonal(dim1=1, dim2=2)

    def block(self, tracks: Tracks, onsets: slice, offsets: slice) -> Tensor:
        return self.scores[tracks, onsets, offsets].to(real_dtype(self.dtype)).contiguous()

    def row(self, onset: Tensor) -> Tensor:
        track, offset = (torch.arange(n, device=onset.device) for n in self.diag.shape)
        # Offsets before the onset read one value again, which spares their trips to memory.
        offset = torch.maximum(offset, onset[:, None])
        return self.scores[track[:, None], onset[:, None], offset].to(real_dtype(self.dtype))

    def at(self, track: Tensor, onset: Tensor, offset: Tensor) -> Tensor:
        return self.scores[track, onset, offset].to(real_dtype(self.dtype))


Source = InnerProduct | Dense


def frames_of(onsets: slice, offsets: slice, device: torch.device) -> tuple[Tensor, Tensor]:
    """As a column and a row."""
    onset, offset = (torch.arange(x.start, x.stop, device=device) for x in (onsets, offsets))
    return onset[:, None], offset[None]


def inner_product_source(
    q: Tensor, k: Tensor, diag: Tensor, scale: float | None, scaling: str
) -> InnerProduct:
    """Checks the arguments of `SemiCRF.from_inner_product` and flattens them."""
    _check_floating("q", q)
    if q.dim() < 2:
        raise ValueError(f"q has shape {tuple(q.shape)}; expected [..., T, D]")
    tracks, frames, features = math.prod(q.shape[:-2]), q.shape[-2], q.shape[-1]
    _check_size("q", tracks, frames)
    if not 1 <= features <= MAX_FEATURES:
        raise ValueError(f"q has D = {features} features; expected 1 to {MAX_FEATURES}")
    check_companion("k", k, q.shape, "q", q)
    if k.dtype != q.dtype:
        raise TypeError(f"k has dtype {k.dtype}, but q has {q.dtype}")
    check_companion("diag", diag, q.shape[:-1], "q", q)
    if scaling not in SCALINGS:
        raise ValueError(f"length_scaling is {scaling!r}; expected one of {SCALINGS}")
    if scale is not None:
        if not isinstance(scale, numbers.Real):
            raise TypeError(f"scale must be a number, not {type(scale).__name__}")
        if not -math.inf < scale < math.inf:
            raise ValueError(f"scale is {scale}; expected a finite number")
        scale = float(scale)
    shape = tracks, frames, features
    if q.dim() != 3:
        q, k, diag = q.reshape(shape), k.reshape(shape), diag.reshape(shape[:2])
    return InnerProduct(q, k, diag, scale, scaling)


def boundary_source(diag: Tensor) -> InnerProduct:
    """Checks the `diag` of `SemiCRF.from_boundaries`, and makes the source that scores no more."""
    _check_floating("diag", diag)
    if diag.dim() < 1:
        raise ValueError("diag has shape (); expected [..., T]")
    tracks, frames = math.prod(diag.shape[:-1]), diag.shape[-1]
    _check_size("diag", tracks, frames)
    nothing = diag.new_empty((tracks, frames, 0), dtype=real_dtype(diag.dtype))
    return InnerProduct(nothing, nothing, diag.reshape(tracks, frames), 1.0, "none")


def dense_source(scores: Tensor) -> Dense:
    """Checks the argument of `SemiCRF.from_scores` and flattens it."""
    _check_floating("scores", scores)
    if scores.dim() < 2 or scores.shape[-1] != scores.shape[-2]:
        raise ValueError(f"scores has shape {tuple(scores.shape)}; expected [..., T, T]")
    tracks, frames = math.prod(scores.shape[:-2]), scores.shape[-1]
    _check_size("scores", tracks, frames)
    # Even a reshape that changes nothing may cost a copy of the gradient.
    return Dense(scores if scores.dim() == 3 else scores.reshape(tracks, frames, frames))


def check_companion(
    name: str, values: Tensor, shape: tuple[int, ...], main_name: str, main: Tensor
) -> None:
    """Raises unless `values` has `shape`, and can be computed with beside `main`."""
    _check_floating(name, values)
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


def _check_floating(name: str, values: Tensor) -> None:
    if not isinstance(values, Tensor):
        raise TypeError(f"{name} must be a tensor, not {type(values).__name__}")
    if values.dtype not in DTYPES:
        raise TypeError(f"{name} has dtype {values.dtype}; expected one of {DTYPES}")
    if values.layout != torch.strided:
        raise TypeError(f"{name} has layout {values.layout}; expected a strided tensor")


def _check_size(name: str, tracks: int, frames: int) -> None:
    if not 1 <= frames <= MAX_FRAMES:
        raise ValueError(f"{name} has T = {frames} frames; expected 1 to {MAX_FRAMES}")
    if tracks > MAX_TRACKS:
        raise ValueError(f"{name} has {tracks} tracks; the limit is {MAX_TRACKS}")
