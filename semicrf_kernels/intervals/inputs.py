"""A distribution as the arguments of an operator, and the gradients that come back for them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

from torch import Tensor

from ..common.checks import MAX_FRAMES, MAX_TRACKS
from ..common.dtypes import DTYPES
from .scores import Band, Dense, InnerProduct, ScoreSource, Terms

BANDED = "band"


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
    scaling: str = "none"  # of an inner product; or BANDED, if `scores` is [tracks, T, K]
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


# The fields of `Inputs`, in order.
TENSOR_FIELDS = (*Gradients._fields, "lengths")


# These are no methods, since the compiler of torch 2.10 cannot follow a named tuple's.
def source(inputs: Inputs) -> ScoreSource:
    if inputs.scores is not None:
        return Band(inputs.scores) if inputs.scaling == BANDED else Dense(inputs.scores)
    assert inputs.q is not None
    assert inputs.k is not None
    return InnerProduct(inputs.q, inputs.k, main_tensor(inputs), inputs.scale, inputs.scaling)


def terms(inputs: Inputs) -> Terms:
    return Terms(inputs.onset, inputs.offset, inputs.duration)


def main_tensor(inputs: Inputs) -> Tensor:
    """A tensor on the scores' device whose shape starts with [tracks, frames]."""
    tensor = inputs.diag if inputs.scores is None else inputs.scores
    assert tensor is not None
    return tensor


def tensors(inputs: Inputs) -> dict[str, Tensor]:
    """The tensors that are given, by name."""
    fields: Iterable[tuple[str, Any]] = zip(TENSOR_FIELDS, inputs, strict=False)
    return {name: tensor for name, tensor in fields if tensor is not None}


def detached(inputs: Inputs) -> Inputs:
    return Inputs._make([x.detach() if isinstance(x, Tensor) else x for x in inputs])


def check_consistent(inputs: Inputs) -> None:
    """Kernels trust the shapes, and a loaded file or a mapped pytree may hold any tensors.

    Raises:
        ValueError: the tensors do not fit each other.
    """
    main = main_tensor(inputs)
    if inputs.scores is None:
        fits = main.dim() == 2 and _are_factors(inputs.q, inputs.k, main)
    else:
        fits = main.dim() == 3 and main.dtype in DTYPES and _has_its_columns(inputs, main)
    if fits and (main.shape[0] > MAX_TRACKS or main.shape[1] > MAX_FRAMES):
        raise ValueError(
            f"the scores have {main.shape[0]} tracks of {main.shape[1]} frames; "
            f"the limits are {MAX_TRACKS} and {MAX_FRAMES}"
        )
    if not (fits and main.shape[1] > 0 and _terms_fit(inputs, main)):
        found = [f"{name} {tuple(x.shape)} on {x.device}" for name, x in tensors(inputs).items()]
        raise ValueError(
            f"the distribution's tensors no longer fit each other: {', '.join(found)}. "
            "Change the tensors first, and then make the SemiCRF"
        )


def _has_its_columns(inputs: Inputs, scores: Tensor) -> bool:
    if inputs.scaling == BANDED:
        return inputs.max_duration is not None and 0 <= inputs.max_duration < scores.shape[2]
    return scores.shape[2] == scores.shape[1]


def _are_factors(q: Tensor | None, k: Tensor | None, diag: Tensor) -> bool:
    if q is None or k is None or q.dim() != 3 or q.dtype not in DTYPES:
        return False
    are_alike = (k.shape, k.dtype, k.device) == (q.shape, q.dtype, q.device)
    return are_alike and (q.shape[:2], q.device) == (diag.shape, diag.device)


def _terms_fit(inputs: Inputs, main: Tensor) -> bool:
    tracks, frames = main.shape[:2]
    entries = 1 if inputs.duration is None else max(inputs.duration.shape[-1], 1)
    columns = frames - 1, frames, frames, entries
    for term, count in zip((inputs.skip, *terms(inputs)), columns, strict=True):
        if term is not None and (term.shape, term.device) != ((tracks, count), main.device):
            return False
    return inputs.lengths is None or inputs.lengths.shape == (tracks,)
