"""Opens the distributions and the exported programs that the first release stored.

Its operators took the ten fields of `_FirstInputs`, and two of them no longer exist.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ..common.registration import register_composite
from ..common.torch_internals import accept_earlier_signature
from . import ops
from .inputs import Inputs


class _FirstInputs(NamedTuple):
    q: Tensor | None
    k: Tensor | None
    diag: Tensor | None
    scores: Tensor | None
    skip: Tensor | None
    lengths: Tensor | None
    max_duration: int | None
    scale: float | None
    scaling: str
    backend: str | None


_SCHEMA = (
    "Tensor? q, Tensor? k, Tensor? diag, Tensor? scores, Tensor? skip, Tensor? lengths, "
    "SymInt? max_duration, float? scale, str scaling, str? backend"
)
_FIELD_COUNT = len(_FirstInputs._fields)
_SCALING_POSITION = _FirstInputs._fields.index("scaling")


def has_first_layout(fields: Sequence[Any]) -> bool:
    """Later releases have the lengths where the first one had the name of the scaling."""
    return len(fields) > _SCALING_POSITION and isinstance(fields[_SCALING_POSITION], str)


def upgrade(fields: Sequence[Any]) -> Inputs:
    """Today's inputs, from a sequence that starts with the first release's."""
    return Inputs(**_FirstInputs(*fields[:_FIELD_COUNT])._asdict())


def _log_loss(*arguments: Any) -> Sequence[Tensor]:
    (path,) = arguments[_FIELD_COUNT:]
    loss, alpha, reach, _ = ops.log_loss(*upgrade(arguments), path)
    return loss, alpha, reach


def _posterior(*arguments: Any) -> list[Tensor]:
    inputs = upgrade(arguments)
    query, candidates = arguments[_FIELD_COUNT:]
    if query == "marginals":
        onset, offset, single, active, *_ = ops.marginals(*inputs)
        return [onset, offset, single, active]
    if query == "entropy":
        nats, *_ = ops.entropy(*inputs)
        return [nats]
    return ops.probability(*inputs, candidates)


def _safe_path(
    path: Tensor, lengths: Tensor | None, max_duration: int | None, like: Tensor
) -> tuple[Tensor, Tensor]:
    (faults,) = ops.path_faults(like.detach(), path, lengths, max_duration)
    rows = path.to(like.device, copy=True)
    rows[1:] = rows[1:].masked_fill(faults[rows[0]], 0)
    return rows, faults


# The first release could not export `decode`, so no stored program calls its `viterbi`.
accept_earlier_signature(
    "log_loss",
    new_arguments=set(Inputs._fields) - set(_FirstInputs._fields),
    is_earlier=has_first_layout,
    call_earlier=_log_loss,
)
register_composite(f"posterior({_SCHEMA}, str query, Tensor? candidates) -> Tensor[]", _posterior)
register_composite(
    "safe_path(Tensor path, Tensor? lengths, SymInt? max_duration, Tensor like) "
    "-> (Tensor, Tensor)",
    _safe_path,
)
