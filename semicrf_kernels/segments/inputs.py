"""A distribution over tilings as the arguments of an operator."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..common.checks import MAX_FRAMES
from ..common.dtypes import DTYPES, real_dtype

MAX_DURATIONS = 2**16
MAX_LABELS = 2**12
# Of T times C where a segment may span all frames, and of T times a transcript's places.
MAX_CELLS = 2**31 - 1


class Scores(NamedTuple):
    """Either `spans`, or `emission` and `duration`, are given. Any other may be None.

    Leading dimensions are flattened into items. Gradients come in this form too.
    """

    spans: Tensor | None = None  # [items, T, K, C]
    emission: Tensor | None = None  # [items, T, C]
    onset: Tensor | None = None  # [items, T, C]
    offset: Tensor | None = None  # [items, T, C]
    duration: Tensor | None = None  # [items, K, C]
    transition: Tensor | None = None  # [items, previous, next]
    initial: Tensor | None = None  # [items, C]
    final: Tensor | None = None  # [items, C]
    tail: Tensor | None = None  # [items, C]; without it, no segment is longer than K


class Inputs(NamedTuple):
    """The fields of `Scores`, and a few more. Stored objects and programs have them by name."""

    spans: Tensor | None = None
    emission: Tensor | None = None
    onset: Tensor | None = None
    offset: Tensor | None = None
    duration: Tensor | None = None
    transition: Tensor | None = None
    initial: Tensor | None = None
    final: Tensor | None = None
    tail: Tensor | None = None
    lengths: Tensor | None = None  # [items]
    mask: Tensor | None = None  # bool [items, T]
    # [items, places]: twice each label, 1 more where it is optional, and then -1.
    transcripts: Tensor | None = None
    backend: str | None = None


BY_FRAME = "emission", "onset", "offset"
TABLES = "duration", "transition", "initial", "final", "tail"
TENSOR_FIELDS = Inputs._fields[:-1]
SCHEMA = ", ".join([*(f"Tensor? {name}" for name in TENSOR_FIELDS), "str? backend"])


# These are no methods, since the compiler of torch 2.10 cannot follow a named tuple's.
def scores_of(inputs: Inputs) -> Scores:
    return Scores._make(inputs[: len(Scores._fields)])


def main_tensor(scores: Inputs | Scores) -> Tensor:
    """A tensor on the scores' device whose shape is [items, T, ..., C]."""
    tensor = scores.emission if scores.spans is None else scores.spans
    assert tensor is not None
    return tensor


def check_consistent(inputs: Inputs) -> None:
    """Kernels trust the shapes, and a loaded file or a mapped pytree may hold any tensors.

    Raises:
        ValueError: the tensors do not fit each other.
    """
    if not (_scores_fit(inputs) and _others_fit(inputs)):
        named = zip(TENSOR_FIELDS, inputs, strict=False)
        found = [
            f"{name} {tuple(x.shape)} on {x.device}" for name, x in named if torch.is_tensor(x)
        ]
        raise ValueError(
            f"the distribution's tensors no longer fit each other: {', '.join(found)}. "
            "Change the tensors first, and then make the SegmentCRF"
        )


def _scores_fit(inputs: Inputs) -> bool:
    if inputs.spans is not None and inputs.spans.dim() == 4:
        items, frames, durations, labels = inputs.spans.shape
        if any(x is not None for x in (inputs.emission, inputs.duration, inputs.tail, inputs.mask)):
            return False
    elif inputs.emission is not None and inputs.duration is not None and inputs.spans is None:
        if (inputs.emission.dim(), inputs.duration.dim()) != (3, 3):
            return False
        items, frames, labels = inputs.emission.shape
        durations = inputs.duration.shape[1]
    else:
        return False
    main = main_tensor(inputs)
    device = main.device
    real = real_dtype(main.dtype)
    rows = dict.fromkeys(BY_FRAME, (frames,)) | {"duration": (durations,), "transition": (labels,)}
    for name, term in zip(Scores._fields[1:], inputs[1:], strict=False):
        if isinstance(term, Tensor):
            if term.shape != (items, *rows.get(name, ()), labels) or term.device != device:
                return False
            if term.dtype not in DTYPES or real_dtype(term.dtype) != real:
                return False
    is_within = 0 < frames <= MAX_FRAMES and 0 < durations <= MAX_DURATIONS
    return is_within and 0 < labels <= MAX_LABELS and main.dtype in DTYPES


def _others_fit(inputs: Inputs) -> bool:
    items, frames, *_, labels = main_tensor(inputs).shape
    if inputs.lengths is not None and (inputs.lengths.shape != (items,) or inputs.mask is not None):
        return False
    mask = inputs.mask
    if mask is not None and (mask.shape != (items, frames) or mask.dtype != torch.bool):
        return False
    if inputs.transcripts is not None:
        shape = inputs.transcripts.shape
        if len(shape) != 2 or shape[0] != items or not 0 < frames * shape[1] <= MAX_CELLS:
            return False
    return (inputs.tail is None and inputs.mask is None) or frames * labels <= MAX_CELLS
