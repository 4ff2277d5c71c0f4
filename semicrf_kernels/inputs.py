"""A distribution as the arguments of an operator, and the gradients that come back for them."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from .scores import Dense, InnerProduct, Source
from .terms import Terms


class Inputs(NamedTuple):
    """Either q, k and diag or scores are given. Leading dimensions are flattened into tracks.

    The backend follows from these alone, so a backward pass makes the choice that its forward made.
    Exported programs store these fields by name, so none may be added, moved or renamed.
    """

    q: Tensor | None = None
    k: Tensor | None = None
    diag: Tensor | None = None
    scores: Tensor | None = None
    skip: Tensor | None = None
    onset: Tensor | None = None
    offset: Tensor | None = None
    duration: Tensor | None = None
    lengths: Tensor | None = None
    max_duration: int | None = None
    scale: float | None = None
    scaling: str = "none"
    backend: str | None = None
    tf32: bool = False


SCHEMA = (
    "Tensor? q, Tensor? k, Tensor? diag, Tensor? scores, Tensor? skip, Tensor? onset, "
    "Tensor? offset, Tensor? duration, Tensor? lengths, SymInt? max_duration, float? scale, "
    "str scaling, str? backend, bool tf32"
)


class Gradients(NamedTuple):
    """One for each floating tensor of `Inputs` that was given."""

    q: Tensor | None = None
    k: Tensor | None = None
    diag: Tensor | None = None
    scores: Tensor | None = None
    skip: Tensor | None = None
    onset: Tensor | None = None
    offset: Tensor | None = None
    duration: Tensor | None = None


# `Inputs` starts with these, and the rest are options.
TENSOR_FIELDS = (*Gradients._fields, "lengths")


# These are no methods, since the compiler of torch 2.10 cannot follow a named tuple's.
def source(inputs: Inputs) -> Source:
    if inputs.scores is not None:
        return Dense(inputs.scores)
    assert inputs.q is not None
    assert inputs.k is not None
    return InnerProduct(inputs.q, inputs.k, like(inputs), inputs.scale, inputs.scaling)


def terms(inputs: Inputs) -> Terms:
    return Terms(inputs.onset, inputs.offset, inputs.duration)


def like(inputs: Inputs) -> Tensor:
    """A tensor on the scores' device whose shape starts with [tracks, frames]."""
    tensor = inputs.diag if inputs.scores is None else inputs.scores
    assert tensor is not None
    return tensor


def detached(inputs: Inputs) -> Inputs:
    return Inputs._make([x.detach() if isinstance(x, Tensor) else x for x in inputs])
