"""Launches the Triton kernels for labelled segments. Importing this imports Triton."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ....common.triton import Launcher, aligned, launch_options
from ...problem import Problem
from ..interface import State, no_ends
from ..selfcheck import label_block
from ..sweeps import Expectations, SweepBackend
from .forward import forward
from .item import run
from .reverse import reverse
from .trace import trace


class TritonBackend(Launcher, SweepBackend):
    def _stage(
        self, body: Any, problem: Problem, state: State, tensors: list[Any], flags: int
    ) -> None:
        """A program for each item. Every tensor is made contiguous, and zeros stand for None."""
        if problem.spans is None:
            source = problem.emission
            duration = problem.duration
        else:
            source = problem.spans
            duration = problem.initial  # a stand-in, which is not read
        onset = problem.zeros(problem.frames) if problem.onset is None else problem.onset
        offset = problem.zeros(problem.frames) if problem.offset is None else problem.offset
        scores = source, duration, onset, offset, problem.transition, problem.initial, problem.final
        # These two have stand-ins as well.
        tail = problem.initial if problem.tail is None else problem.tail
        longer = state.closing if problem.tail is None else state.longer
        self.launch(
            run,
            problem.initial,
            (problem.items,),
            _prepared(*scores, tail, problem.lengths),
            _prepared(state.total, state.entry, state.closing, longer),
            _prepared(*tensors),
            problem.frames,
            problem.durations,
            problem.labels,
            problem.transition.shape[1],
            flags,
            BODY=body,
            SPANS=problem.spans is not None,
            TAIL=problem.tail is not None,
            BANDED=problem.is_banded,
            BLOCK=label_block(problem.labels),
            **launch_options(warps=4),
        )

    def sweep(self, problem: Problem, best: bool) -> State:
        state = State._make(tensor.zero_() for tensor in State.blank(problem, self))
        self._stage(forward, problem, state, [state.total], int(best))
        return state

    def reverse(
        self,
        problem: Problem,
        state: State,
        found: Expectations,
        weights: Tensor,
        target: Tensor | None,
    ) -> None:
        with_spans = found.spans is not None
        if not with_spans:
            found = found._replace(spans=problem.initial.new_zeros(1, dtype=problem.dtype))
        if target is None:
            target = no_ends(problem)
        past = torch.zeros_like(found.tail)
        self._stage(reverse, problem, state, [*found, past, weights, target], int(with_spans))

    def walk_back(self, problem: Problem, state: State, uniform: Tensor | None) -> Tensor:
        ends = no_ends(problem)
        draws = state.total if uniform is None else uniform
        self._stage(trace, problem, state, [draws, ends], int(uniform is not None))
        return ends


def _prepared(*tensors: Any) -> tuple[Tensor, ...]:
    return tuple(aligned(tensor.contiguous()) for tensor in tensors)
