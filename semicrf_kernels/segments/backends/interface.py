"""The primitives that every backend offers for labelled segments, and what they give.

With score(t, n) for the segment of n + 1 frames that ends on frame t, onset term included:

    entry[0] = initial
    closing[t] = logsumexp over n of entry[t - n] + score(t, n), and of longer[t]
    entry[t + 1, next] = logsumexp over c of closing[t, c] + offset[t, c] + transition[c, next]
    total = logsumexp over c of closing[last, c] + offset[last, c] + final[c]

`longer` is for the segments of more than K frames. It exists with a tail, from frame K on:

    full[t] = entry[t - K + 1] + score(t, K - 1)
    longer[t + 1] = logaddexp(full[t], longer[t]) + emission[t + 1] + tail

With transcripts, only the tilings that have those labels count.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor

from ...common.dtypes import wide_dtype
from ..inputs import BY_FRAME, Scores
from ..problem import Problem


class State(NamedTuple):
    """Contiguous, in the wide dtype, and 0 in the padding. An alignment's has no frames."""

    total: Tensor  # [items]: log Z, or the best score; 0 for an item of no frames
    entry: Tensor  # [items, frames, labels]
    closing: Tensor
    longer: Tensor  # with no frames unless there is a tail
    is_scaled: Tensor  # bool [items]: whether the CPU kernel has left a form of its own there

    @classmethod
    def blank(cls, problem: Problem, backend: Backend) -> State:
        """For a kernel to fill."""
        return cls._make(backend.empty(problem, *layout) for layout in _state_layouts(problem))

    @classmethod
    def restored(cls, problem: Problem, *tensors: Tensor) -> State:
        """From what autograd has saved. Raises ValueError if that is of another problem."""
        device = problem.device
        for tensor, (shape, dtype) in zip(tensors, _state_layouts(problem), strict=True):
            if tensor.shape != shape or tensor.dtype != dtype or tensor.device != device:
                found = tuple(tensor.shape), tensor.dtype, tensor.device
                expected = shape, dtype, device
                raise ValueError(f"a kernel was handed a state of {found}; expected {expected}")
        return cls._make(tensor.contiguous() for tensor in tensors)


def _state_layouts(problem: Problem) -> list[tuple[tuple[int, ...], torch.dtype]]:
    wide = wide_dtype(problem.device)
    frames = problem.frames if problem.transcripts is None else 0
    by_frame = problem.items, frames, problem.labels
    longer = problem.items, 0 if problem.tail is None else frames, problem.labels
    by_item = (problem.items,)
    return [
        (by_item, wide),
        (by_frame, wide),
        (by_frame, wide),
        (longer, wide),
        (by_item, torch.bool),
    ]


def shape_of_counts(problem: Problem, name: str) -> tuple[int, ...]:
    """For one item. The scores by frame have counts even where they were not given."""
    if name in BY_FRAME:
        return problem.frames, problem.labels
    return getattr(problem, name).shape[1:]


def no_ends(problem: Problem) -> Tensor:
    """For a trace to fill; targets.py says how."""
    return problem.lengths.new_full((problem.items, problem.frames), -1)


class Backend(ABC):
    def empty(self, problem: Problem, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        """For a kernel's results."""
        return problem.initial.new_empty(shape, dtype=dtype)

    @abstractmethod
    def forward(self, problem: Problem, best: bool = False, for_counts: bool = False) -> State:
        """The recursion above or, with `best`, the same with max for logsumexp.

        With `for_counts`, the state serves only `counts`, and may be quicker to make.
        """

    @abstractmethod
    def counts(
        self,
        problem: Problem,
        state: State | None,
        wanted: Collection[str],
        weights: Tensor | None = None,
        target: Tensor | None = None,
        summed: Collection[str] = (),
    ) -> Scores:
        """weights * (each wanted score's expected use - the target's use), in the score's dtype.

        An item with no possible tiling gets zeros, and one with a total of NaN gets NaN.

        Args:
            state: without it, the expected use counts as 0.
            weights: real [items]; ones by default.
            target: a tiling's ends.
            summed: the tables whose counts are added up over the items, to [1, ...].
        """

    @abstractmethod
    def entropy(self, problem: Problem, state: State) -> Tensor:
        """Wide [items]. It is not for an alignment."""

    @abstractmethod
    def score(self, problem: Problem, ends: Tensor) -> Tensor:
        """A tiling's, wide [items]. An item that has frames but no segments scores -inf."""

    @abstractmethod
    def trace(self, problem: Problem, state: State, uniform: Tensor | None) -> Tensor:
        """The ends of the tiling found by walking back through a forward sweep's choices.

        The segment that ends on frame t takes the first best label, and then the first best
        length. With `uniform` [items, frames, 2], it draws the two with uniform[t] instead. An
        alignment has no draws.
        """
