"""The four primitives that every backend offers, and what they give.

Their tensors are [tracks, frames] with 0 in the padding, unless another shape is stated. "Real" and
"wide" name the dtypes of `real_dtype` and `wide_dtype`.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from .problem import Problem


class Forward(NamedTuple):
    """The results of `log_sweep`."""

    loss: Tensor  # real [tracks]: log Z, or else -log p of the path, from 0 to +inf
    alpha: Tensor  # wide
    reach: Tensor  # int32: for this offset, intervals with an earlier onset are negligible
    targets: Tensor | None  # int32: what the path does at each frame; see paths.py

    @classmethod
    def blank(cls, problem: Problem, path: Tensor | None) -> Forward:
        """For a kernel to fill."""
        alpha = problem.blank(torch.float64)
        reach = problem.blank(torch.int32)
        targets = None if path is None else problem.blank(torch.int32)
        return cls(problem.diag.new_empty(len(alpha)), alpha, reach, targets)


class Viterbi(NamedTuple):
    """The results of `max_sweep`."""

    value: Tensor  # wide: the best score from this frame on, or up to it
    links: Tensor  # int32: the other end of the frame's best interval, or -1 for the skip
    margin: Tensor | None  # real: by how much that choice beats the next best one

    @classmethod
    def blank(cls, problem: Problem, margins: bool) -> Viterbi:
        margin = problem.blank(problem.diag.dtype) if margins else None
        return cls(problem.blank(torch.float64), problem.blank(torch.int32), margin)


class Reverse(NamedTuple):
    """With `grad_output`, the real fields are gradients. Without one they are probabilities."""

    node: Tensor  # wide: the probability that the frame is a node
    surprise: Tensor | None  # -sum of P(i, j) * log(P(i, j) / node[j]); only its total is defined
    single: Tensor
    step: Tensor | None  # [tracks, frames - 1]: the skip's gradient, or that the step is covered
    onset: Tensor | None
    offset: Tensor | None
    duration: Tensor | None  # shaped as that term; only as a gradient
    factors: list[Tensor]  # [dq, dk], contiguous, or [dscores] laid out as by empty_like

    @classmethod
    def blank(cls, problem: Problem, for_gradients: bool, surprise: bool) -> Reverse:
        """For a kernel to fill, but for `duration` and `factors`. Absent terms get no gradient."""
        real = problem.diag.dtype

        def for_term(term: Tensor | None, shorter: int = 0) -> Tensor | None:
            return None if for_gradients and term is None else problem.blank(real, shorter)

        return cls(
            node=problem.blank(torch.float64),
            surprise=problem.zeros() if surprise else None,
            single=problem.blank(real),
            step=for_term(problem.skip, shorter=1),
            onset=for_term(problem.terms.onset),
            offset=for_term(problem.terms.offset),
            duration=None,
            factors=[],
        )


class DurationSums(NamedTuple):
    """Kernels add up the duration table's gradient in fixed point, where order cannot matter."""

    counts: Tensor  # int64, shaped as the table: marginals less targets, in units
    units: float  # in 1: a power of two, such that no entry, at most the frames, can overflow
    grad_output: Tensor

    @classmethod
    def of(cls, problem: Problem, grad_output: Tensor | None) -> DurationSums | None:
        if grad_output is None or problem.terms.duration is None:
            return None
        counts = torch.zeros_like(problem.terms.duration, dtype=torch.int64)
        return cls(counts, 2.0 ** (61 - problem.diag.shape[1].bit_length()), grad_output)

    def gradient(self, forward: Forward) -> Tensor:
        weight = self.grad_output.masked_fill(forward.loss.isnan(), math.nan)
        return (self.counts.to(weight.dtype) / self.units) * weight[:, None]


def block_counters(problem: Problem) -> Tensor:
    """Zeros for a GPU sweep: a ticket, and for each track its progress and a sum for each block."""
    tracks, frames = problem.diag.shape
    return problem.diag.new_zeros(1 + tracks * (1 + -(-frames // 32)), dtype=torch.int64)


class Backend(ABC):
    @abstractmethod
    def describe(self) -> str:
        """A few words for `python -m semicrf_kernels`."""

    def as_multiplied(self, problem: Problem) -> Problem:
        """With q and k rounded as this backend's products round them, for work beside its own."""
        return problem

    @abstractmethod
    def log_sweep(self, problem: Problem, path: Tensor | None = None) -> Forward:
        """a[j] = logsumexp(alpha[j-1] + skip[j-1], alpha[i] + s(i, j)), and the loss.

        alpha = a + softplus(diag). An interval of `path` that leaves its track or the band makes
        that track's loss NaN.
        """

    @abstractmethod
    def max_sweep(self, problem: Problem, forward: bool, margins: bool = False) -> Viterbi:
        """Viterbi from the last frame or, with `forward`, from the first.

        On a tie the skip wins, then the lowest frame.
        """

    @abstractmethod
    def reverse_sweep(
        self,
        problem: Problem,
        forward: Forward,
        grad_output: Tensor | None = None,
        surprise: bool = False,
    ) -> Reverse:
        """The marginals or, with `grad_output` [tracks], the gradients of grad_output * loss.

        The path is subtracted before anything is rounded: where the model is sure, the two terms
        all but cancel. A track with no possible set gets zeros. The diagonal of dscores is left 0.
        """

    @abstractmethod
    def trace(self, problem: Problem, links: Tensor, start: Tensor, forward: bool) -> Tensor:
        """Which frames are met by following `links` from int32 `start` [tracks]; none from -1."""
