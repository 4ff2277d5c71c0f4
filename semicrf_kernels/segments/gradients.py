"""From a backend's counts to the gradients that autograd asks for.

A table that all items share is an expanded view. Its gradient is summed over the items in the
kernel. Each item is then handed an equal part of that sum as a view, which autograd adds up again.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..common.operators import Derivative
from ..common.registration import Function
from ..common.torch_internals import transforms_active
from .inputs import BY_FRAME, TABLES, Inputs, Scores, scores_of
from .problem import Problem

# The last argument of a backward operator has one of these for each score.
UNWANTED = 0
FOR_EACH_ITEM = 1
SUMMED = 2


def derivative(
    operator: Function, differentiable: tuple[str, ...], saved: tuple[str, ...] = ()
) -> Derivative:
    def backward(*arguments: Any, needed: Sequence[bool]) -> list[Tensor | None]:
        scores = arguments[: len(Scores._fields)]
        kinds = list(map(_kind, Scores._fields, scores, needed))
        found = operator(*arguments, kinds)
        return list(map(_for_autograd, found, scores, kinds))

    return Derivative(backward, differentiable, saved, is_selective=True)


def _kind(name: str, score: Tensor | None, is_needed: bool) -> int:
    if score is None or not is_needed:
        return UNWANTED
    # vmap makes further items of its batch, and those must not be added up.
    is_shared = name in TABLES and score.stride(0) == 0 and not transforms_active()
    return SUMMED if is_shared and score.shape[0] > 1 else FOR_EACH_ITEM


def _for_autograd(gradient: Tensor, score: Tensor, kind: int) -> Tensor | None:
    if kind == SUMMED:
        return (gradient / score.shape[0]).expand_as(score)
    return gradient if kind == FOR_EACH_ITEM else None


def names_of(kinds: Sequence[int]) -> tuple[list[str], list[str]]:
    """The wanted scores, and those of them that are summed."""
    by_name = dict(zip(Scores._fields, kinds, strict=True))
    wanted = [name for name, kind in by_name.items() if kind != UNWANTED]
    return wanted, [name for name in wanted if by_name[name] == SUMMED]


def fake_gradients(inputs: Inputs, *arguments: Any) -> Scores:
    """For a backward operator."""
    gradients: list[Tensor | None] = []
    for score, kind in zip(scores_of(inputs), arguments[-1], strict=True):
        if score is None or kind == UNWANTED:
            gradients.append(None)
        else:
            items = 1 if kind == SUMMED else score.shape[0]
            gradients.append(score.new_empty((items, *score.shape[1:])))
    return Scores._make(gradients)


def as_given(counts: Scores, inputs: Inputs, problem: Problem) -> Scores:
    """In the caller's frame numbers, sizes and dtypes."""
    gradients = []
    for name, gradient, score in zip(Scores._fields, counts, inputs, strict=False):
        if gradient is not None:
            assert isinstance(score, Tensor)
            if name in BY_FRAME:
                gradient = problem.spread_out(gradient)
            elif name in ("spans", "duration") and score.shape[-2] > problem.frames:
                unused = score.shape[-2] - problem.frames
                gradient = torch.nn.functional.pad(gradient, (0, 0, 0, unused))
            if gradient.dtype != score.dtype:
                gradient = gradient.to(score.dtype)
            gradient = gradient.contiguous()
        gradients.append(gradient)
    return Scores._make(gradients)
