"""The `semicrf::segment_` operators, which programs exported before `tail` and `mask` call."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from ..common.registration import register_composite
from . import ops
from .inputs import Inputs

_TENSORS = "spans emission onset offset duration transition initial final lengths".split()  # noqa: SIM905
_FIELDS = [*_TENSORS, "backend"]
_SCHEMA = ", ".join([*(f"Tensor? {name}" for name in _TENSORS), "str? backend"])


def _inputs(arguments: tuple[Any, ...]) -> Inputs:
    return Inputs(**dict(zip(_FIELDS, arguments, strict=False)))


def _loss(*arguments: Any) -> tuple[Tensor, ...]:
    tiling, normalised = arguments[len(_FIELDS) :]
    loss, _, total, entry, closing, *_ = ops.loss(*_inputs(arguments), tiling, None, normalised)
    return loss, total, entry, closing


def _marginals(*arguments: Any) -> tuple[Tensor, ...]:
    return tuple(ops.marginals(*_inputs(arguments)))


def _entropy(*arguments: Any) -> list[Tensor]:
    nats, _ = ops.entropy(*_inputs(arguments))
    return [nats]


def _choose(*arguments: Any) -> list[Tensor]:
    return list(ops.choose(*_inputs(arguments), arguments[-1]))


def register() -> None:
    state = "(Tensor, Tensor, Tensor, Tensor)"
    register_composite(
        f"segment_loss({_SCHEMA}, Tensor? tiling, bool normalised) -> {state}", _loss
    )
    register_composite(f"segment_marginals({_SCHEMA}) -> (Tensor, Tensor)", _marginals)
    register_composite(f"segment_entropy({_SCHEMA}) -> Tensor[]", _entropy)
    register_composite(f"segment_choose({_SCHEMA}, Tensor? uniform) -> Tensor[]", _choose)
