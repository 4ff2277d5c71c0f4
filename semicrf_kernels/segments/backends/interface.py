"""The three primitives that every backend offers for labelled segments, and what they give.

With score(t, n) for the segment of n + 1 frames that ends on frame t, onset term included:

    entry[0] = initial
    closing[t] = logsumexp over n of entry[t - n] + score(t, n)
    entry[t + 1, next] = logsumexp over c of closing[t, c] + offset[t, c] + transition[c, next]
    total = logsumexp over c of closing[last, c] + offset[last, c] + final[c]
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor

from ...common.dtypes import wide_dtype
from ..problem import Problem


class State(NamedTuple):
    """Contiguous, in the wide dtype, and 0 in the padding."""

    total: Tensor  # [items]: log Z, or the best score; 0 for an item of no frames
    entry: Tensor  # [items, frames, labels]
    closing: Tensor

    @classmethod
    def blank(cls, problem: Problem, backend: Backend) -> State:
        """For a kernel to fill."""
        shape = problem.frames, problem.labels
        wide = wide_dtype(problem.device)
        entry = backend.empty(problem, shape, wide)
        closing = backend.empty(problem, shape, wide)
        if problem.items and int(problem.host_lengths.min()) < problem.frames:
            entry.zero_()
            closing.zero_()
        return cls(entry.new_empty(problem.items), entry, closing)

    @classmethod
    def restored(cls, problem: Problem, *tensors: Tensor) -> State:
        """From what autograd has saved. Raises ValueError if that is of another problem."""
        by_frame = problem.items, problem.frames, problem.labels
        for tensor, shape in zip(tensors, [by_frame[:1], by_frame, by_frame], strict=True):
            found = tuple(tensor.shape), tensor.dtype, tensor.device
            expected = shape, wide_dtype(problem.device), problem.device
            if found != expected:
                raise ValueError(f"a kernel was handed a state of {found}; expected {expected}")
        return cls(*(tensor.contiguous() for tensor in tensors))


class Expectations(NamedTuple):
    """What the reverse sweep finds, in contiguous tensors. Those that are not wanted are None."""

    label: Tensor | None  # real [items, frames, labels]
    onset: Tensor | None  # real [items, frames, labels]
    offset: Tensor | None  # real [items, frames, labels]
    transition: Tensor | None  # wide [items, labels, labels]: expected counts
    duration: Tensor | None  # wide [items, durations, labels]: expected counts
    entropy: Tensor | None  # wide [items]
    spans: Tensor | None  # of their dtype: grad_output * (probability - [is a target])

    @classmethod
    def zeros(cls, problem: Problem, wanted: Collection[str], backend: Backend) -> Expectations:
        wide = wide_dtype(problem.device)
        frames = problem.frames
        durations = problem.durations
        labels = problem.labels
        by_frame = (frames, labels), problem.real
        layouts = (
            *[by_frame] * 3,
            ((labels, labels), wide),
            ((durations, labels), wide),
            ((), wide),
            ((frames, durations, labels), problem.dtype),
        )
        return cls._make(
            backend.empty(problem, shape, dtype).zero_() if name in wanted else None
            for name, (shape, dtype) in zip(cls._fields, layouts, strict=True)
        )


def no_ends(problem: Problem) -> Tensor:
    """For a trace to fill; targets.py says how."""
    return problem.lengths.new_full((problem.items, problem.frames), -1)


class Backend(ABC):
    def empty(self, problem: Problem, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        """[items, *shape], for a kernel's results."""
        return problem.initial.new_empty((problem.items, *shape), dtype=dtype)

    @abstractmethod
    def forward(self, problem: Problem, best: bool = False) -> State:
        """The recursion above or, with `best`, the same with max for logsumexp."""

    @abstractmethod
    def reverse(
        self,
        problem: Problem,
        state: State,
        found: Expectations,
        grad_output: Tensor | None = None,
        target: Tensor | None = None,
    ) -> None:
        """Fills the zeros of `found`, except for an item with no possible tiling.

        `grad_output` [items], and the `target`'s ends if there is one, are for `found.spans` alone.
        """

    @abstractmethod
    def trace(self, problem: Problem, state: State, uniform: Tensor | None) -> Tensor:
        """The ends of the tiling found by walking back through a forward sweep's choices.

        The segment that ends on frame t takes the first best label, and then the first best
        length. With `uniform` [items, frames, 2], it draws the two with uniform[t] instead.
        """
