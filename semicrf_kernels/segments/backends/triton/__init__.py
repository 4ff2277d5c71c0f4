"""Launches the Triton kernels for labelled segments. Importing this imports Triton.

A resident sweep comes first wherever it has a plan. It marks the items that it has done, and the
general sweep then takes the others. So the device decides by itself, and the host never waits.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ....common.triton import Launcher, aligned, launch_options
from ...problem import Problem
from ..interface import State, no_ends
from ..plan import Plan, plan_for
from ..selfcheck import label_block
from ..sweeps import Expectations, SweepBackend
from .forward import forward
from .item import run
from .resident.forward import resident_forward
from .resident.kernel import Constants, run_resident
from .resident.reverse import resident_reverse
from .resident.steps import PERIOD
from .reverse import reverse
from .trace import trace


class TritonBackend(Launcher, SweepBackend):
    def sweep(self, problem: Problem, best: bool, is_exact: bool = False) -> State:
        state = State._make(tensor.zero_() for tensor in State.blank(problem, self))
        is_done = _none_done(problem)
        plan = None if is_exact else plan_for(problem)
        if plan is not None:
            self._resident(resident_forward, plan, problem, state, [state.total], is_done, best)
        self._general(forward, problem, state, [state.total], is_done, best)
        return state

    def reverse(
        self,
        problem: Problem,
        state: State,
        found: Expectations,
        weights: Tensor,
        target: Tensor | None,
    ) -> None:
        is_done = _none_done(problem)
        plan = plan_for(problem)
        if target is None:
            target = no_ends(problem)
        if plan is not None:
            begun = torch.empty_like(state.longer) if plan.tail else state.entry
            scratch = target.new_empty(
                problem.items, PERIOD.value, problem.labels, 3, dtype=torch.int64
            )
            results = [*found[:6], _spans_or_stand_in(problem, found)]
            tensors = [*results, weights, target, begun, scratch]
            with_spans = found.spans is not None
            self._resident(resident_reverse, plan, problem, state, tensors, is_done, with_spans)

            # The items that are left start again, from a forward sweep in float64.
            for counts in found[:6]:
                counts.masked_fill_(is_done.view(-1, *[1] * (counts.dim() - 1)) == 0, 0)
            state = State.blank(problem, self)
            self._general(forward, problem, state, [state.total], is_done, False)
        self._general_reverse(problem, state, found, weights, target, is_done)

    def entropy(self, problem: Problem, state: State) -> Tensor:
        found = Expectations.zeros(problem, with_spans=False)
        weights = problem.initial.new_ones(problem.items)
        self._general_reverse(problem, state, found, weights, no_ends(problem), _none_done(problem))
        return found.entropy

    def walk_back(self, problem: Problem, state: State, uniform: Tensor | None) -> Tensor:
        ends = no_ends(problem)
        draws = state.total if uniform is None else uniform
        self._general(
            trace, problem, state, [draws, ends], _none_done(problem), uniform is not None
        )
        return ends

    def _general_reverse(
        self,
        problem: Problem,
        state: State,
        found: Expectations,
        weights: Tensor,
        target: Tensor,
        is_done: Tensor,
    ) -> None:
        results = found._replace(spans=_spans_or_stand_in(problem, found))
        past = torch.zeros_like(found.tail)
        tensors = [*results, past, weights, target]
        self._general(reverse, problem, state, tensors, is_done, found.spans is not None)

    def _general(
        self,
        body: Any,
        problem: Problem,
        state: State,
        tensors: list[Any],
        is_done: Tensor,
        flag: bool,
    ) -> None:
        self.launch(
            run,
            problem.initial,
            (problem.items,),
            *_arguments(problem, state, tensors, is_done),
            int(flag),
            BODY=body,
            SPANS=problem.spans is not None,
            TAIL=problem.tail is not None,
            BANDED=problem.is_banded,
            BLOCK=label_block(problem.labels),
            **launch_options(warps=4),
        )

    def _resident(
        self,
        body: Any,
        plan: Plan,
        problem: Problem,
        state: State,
        tensors: list[Any],
        is_done: Tensor,
        flag: bool,
    ) -> None:
        # An AMD card's warp has twice the lanes.
        warps = max(plan.warps // 2, 1) if torch.version.hip else plan.warps
        self.launch(
            run_resident,
            problem.initial,
            (problem.items,),
            *_arguments(problem, state, tensors, is_done),
            BODY=body,
            FLAG=flag,
            NVIDIA=self.capability(problem.device) is not None,
            PLAN=Constants(plan),
            **launch_options(warps),
        )


def _none_done(problem: Problem) -> Tensor:
    return torch.zeros_like(problem.lengths)


def _spans_or_stand_in(problem: Problem, found: Expectations) -> Tensor:
    if found.spans is None:
        return problem.initial.new_zeros(1, dtype=problem.dtype)
    return found.spans


def _arguments(problem: Problem, state: State, tensors: list[Any], is_done: Tensor) -> list[Any]:
    """What both kernels begin with. Zeros, or a tensor that is not read, stand in for None."""
    source = problem.emission if problem.spans is None else problem.spans
    duration = problem.initial if problem.duration is None else problem.duration
    onset = problem.zeros(problem.frames) if problem.onset is None else problem.onset
    offset = problem.zeros(problem.frames) if problem.offset is None else problem.offset
    tail = problem.initial if problem.tail is None else problem.tail
    longer = state.closing if problem.tail is None else state.longer
    tables = problem.transition, problem.initial, problem.final, tail
    return [
        _prepared(source, duration, onset, offset, *tables, problem.lengths),
        _prepared(state.total, state.entry, state.closing, longer),
        _prepared(*tensors),
        is_done,
        problem.frames,
        problem.durations,
        problem.labels,
        problem.transition.shape[1],
    ]


def _prepared(*tensors: Any) -> tuple[Tensor, ...]:
    return tuple(aligned(tensor.contiguous()) for tensor in tensors)
