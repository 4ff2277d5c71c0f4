"""Launches the Triton kernels for labelled segments. Importing this imports Triton."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from ....common.triton import Launcher, aligned, launch_options
from ...problem import Problem
from ..interface import Backend, Expectations, State, no_ends
from ..selfcheck import label_block
from .forward import forward
from .item import run
from .reverse import reverse
from .trace import trace


class TritonBackend(Launcher, Backend):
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
        self.launch(
            run,
            problem.initial,
            (problem.items,),
            _prepared(*scores, problem.lengths),
            _prepared(*state),
            _prepared(*tensors),
            problem.frames,
            problem.durations,
            problem.labels,
            flags,
            BODY=body,
            SPANS=problem.spans is not None,
            BLOCK=label_block(problem.labels),
            **launch_options(warps=4),
        )

    def forward(self, problem: Problem, best: bool = False) -> State:
        state = State.blank(problem, self)
        self._stage(forward, problem, state, [state.total], int(best))
        return state

    def reverse(
        self,
        problem: Problem,
        state: State,
        found: Expectations,
        grad_output: Tensor | None = None,
        target: Tensor | None = None,
    ) -> None:
        # The sweep works in the tensors of the frames and reads back the counts, wanted or not.
        missing = {name for name, x in found._asdict().items() if x is None and name != "spans"}
        spare = Expectations.zeros(problem, missing, self)
        results = [own if given is None else given for given, own in zip(found, spare, strict=True)]
        if found.spans is None:
            results[-1] = problem.initial.new_zeros(1, dtype=problem.dtype)
        if grad_output is None:
            grad_output = problem.initial.new_zeros(problem.items)
        if target is None:
            target = no_ends(problem)
        self._stage(
            reverse, problem, state, [*results, grad_output, target], int(found.spans is not None)
        )

    def trace(self, problem: Problem, state: State, uniform: Tensor | None) -> Tensor:
        ends = no_ends(problem)
        draws = state.total if uniform is None else uniform
        self._stage(trace, problem, state, [draws, ends], int(uniform is not None))
        return ends


def _prepared(*tensors: Any) -> tuple[Tensor, ...]:
    return tuple(aligned(tensor.contiguous()) for tensor in tensors)
