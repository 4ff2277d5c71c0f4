"""A distribution over tilings as the arguments of an operator."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..common.checks import MAX_FRAMES
from ..common.dtypes import DTYPES, real_dtype

MAX_DURATIONS = 2**16
MAX_LABELS = 2**12


class Scores(NamedTuple):
    """Either `spans`, or `emission` and `duration`, are given. Any other may be None, for zeros.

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


class Inputs(NamedTuple):
    """The fields of `Scores`, and two more.

    Exported programs store these fields by name, so none may be added, moved or renamed.
    """

    spans: Tensor | None = None
    emission: Tensor | None = None
    onset: Tensor | None = None
    offset: Tensor | None = None
    duration: Tensor | None = None
    transition: Tensor | None = None
    initial: Tensor | None = None
    final: Tensor | None = None
    lengths: Tensor | None = None
    backend: str | None = None


TENSOR_FIELDS = (*Scores._fields, "lengths")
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
    if not _fits(inputs):
        named = zip(TENSOR_FIELDS, inputs, strict=False)
        found = [
            f"{name} {tuple(x.shape)} on {x.device}" for name, x in named if torch.is_tensor(x)
        ]
        raise ValueError(
            f"the distribution's tensors no longer fit each other: {', '.join(found)}. "
            "Change the tensors first, and then make the SegmentCRF"
        )


def _fits(inputs: Inputs) -> bool:
    if inputs.spans is not None and inputs.spans.dim() == 4:
        items, frames, durations, labels = inputs.spans.shape
        if any(x is not None for x in (inputs.emission, inputs.duration)):
            return False
    elif inputs.emission is not None and inputs.duration is not None and inputs.spans is None:
        if (inputs.emission.dim(), inputs.duration.dim()) != (3, 3):
            return False
        items, frames, labels = inputs.emission.shape
        durations = inputs.duration.shape[1]
    else:
        return False
    main = main_tensor(inputs)
    rows = {"duration": (durations,), "transition": (labels,), "initial": (), "final": ()}
    for name, term in zip(Scores._fields[1:], inputs[1:], strict=False):
        if isinstance(term, Tensor):
            shape = items, *rows.get(name, (frames,)), labels
            if (term.shape, term.device) != (shape, main.device) or term.dtype not in DTYPES:
                return False
            if real_dtype(term.dtype) != real_dtype(main.dtype):
                return False
    is_within = 0 < frames <= MAX_FRAMES and 0 < durations <= MAX_DURATIONS
    has_lengths = inputs.lengths is None or inputs.lengths.shape == (items,)
    return is_within and 0 < labels <= MAX_LABELS and has_lengths and main.dtype in DTYPES
