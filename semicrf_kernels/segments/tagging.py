"""From labels to their log-probability, or to the best labels, in one call of the CPU kernel.

For a tagger's batch, the operators' Python would take longer than the kernels. Both functions
return None for anything unusual, which the operators then take, check and report.
"""

from __future__ import annotations

from ctypes import Structure, byref, c_bool, c_double, c_void_p
from typing import Any

import torch
from torch import Tensor

from ..common.library import Array, cpu_library, fields
from ..common.masks import LARGEST_FORCED_LOSS
from ..common.registration import are_plain, values_are_hidden
from ..common.selection import runs_cpu_kernel
from . import ops
from .backends import FAMILY
from .backends.cpu import NativeCounts, describe
from .inputs import TABLES, Inputs
from .problem import Problem

# Each item gets a gradient of its own for every table here, so the tables have to be small.
_MOST_LABELS = 64
_MOST_DURATIONS = 64


class _Tagging(Structure):
    _fields_ = (*fields(Array, "labels mask"), ("largest_total", c_double), ("is_done", c_bool))


def log_prob(inputs: Inputs, labels: Tensor) -> Tensor | None:
    """As `label_log_prob`. It finds the gradients at once, if autograd will want them."""
    problem = _ordinary_problem(inputs, labels) if labels.dtype == torch.int64 else None
    if problem is None:
        return None
    wanted = {}
    counts = {}
    for name in ("emission", *TABLES) if torch.is_grad_enabled() else ():
        score = getattr(inputs, name)
        if score is not None and score.requires_grad:
            wanted[name] = score
            counts[name] = problem.initial.new_empty(*score.shape)
    native = NativeCounts(**{name: values.data_ptr() for name, values in counts.items()})
    result = problem.initial.new_empty(problem.items)
    results = byref(native) if wanted else None, c_void_p(result.data_ptr())
    if not _call("log_prob", problem, labels, inputs.mask, *results):
        return None
    if not wanted:
        return result
    return _WithCounts.apply((inputs, labels, result, counts), *wanted.values())


def best_labels(inputs: Inputs) -> Tensor | None:
    """As `decode_labels`."""
    problem = _ordinary_problem(inputs)
    if problem is None:
        return None
    labels = problem.lengths.new_empty(problem.items, problem.frames, dtype=torch.int64)
    return labels if _call("decode", problem, labels, inputs.mask) else None


def _ordinary_problem(inputs: Inputs, *labels: Tensor) -> Problem | None:
    if values_are_hidden() or inputs.emission is None or inputs.duration is None:
        return None
    if not (inputs.onset is inputs.offset is inputs.transcripts is None):
        return None
    tensors = [x for x in (*inputs[:-1], *labels) if x is not None]
    if not all(x.is_cpu for x in tensors) or not are_plain(tensors):
        return None
    if not runs_cpu_kernel(FAMILY, inputs.backend):
        return None
    problem = Problem.build(inputs, with_mask=False)
    is_small = problem.labels <= _MOST_LABELS and problem.durations <= _MOST_DURATIONS
    has_all_durations = inputs.duration.shape[1] == problem.durations
    return problem if is_small and has_all_durations and problem.items else None


def _call(name: str, problem: Problem, labels: Tensor, mask: Tensor | None, *results: Any) -> bool:
    tagging = _Tagging(
        labels=(labels.data_ptr(), labels.stride()),
        mask=() if mask is None else (mask.data_ptr(), mask.stride()),
        largest_total=LARGEST_FORCED_LOSS[torch.float64],
    )
    cpu_library().call(f"tagging_{name}", byref(describe(problem)), byref(tagging), *results)
    return tagging.is_done


class _WithCounts(torch.autograd.Function):
    """Gives a finished log-probability its gradient: minus each item's counts."""

    @staticmethod
    def forward(ctx: Any, found: tuple[Any, ...], *scores: Tensor) -> Tensor:
        ctx.inputs, ctx.labels, result, counts = found
        ctx.names = list(counts)
        ctx.save_for_backward(*counts.values())
        return result

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
        weights = -grad_output
        if torch.is_grad_enabled():  # the operator's gradient refuses a second derivative
            loss, *_ = ops.loss(*ctx.inputs, None, ctx.labels, True)
            scores = [getattr(ctx.inputs, name) for name in ctx.names]
            return None, *torch.autograd.grad(loss, scores, weights, create_graph=True)
        by_rank = {2: weights.view(-1, 1), 3: weights.view(-1, 1, 1)}
        return None, *(counts * by_rank[counts.dim()] for counts in ctx.saved_tensors)
