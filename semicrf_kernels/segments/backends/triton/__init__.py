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
        kernels = _Kernels(self, problem)
        state = State._make(tensor.zero_() for tensor in State.blank(problem, self))
        plan = None if is_exact else plan_for(problem)
        if plan is not None:
            kernels.resident(resident_forward, plan, state, [state.total], best)
        kernels.general(forward, state, [state.total], best)
        return state

    def reverse(
        self,
        problem: Problem,
        state: State,
        found: Expectations,
        weights: Tensor,
        target: Tensor | None,
    ) -> None:
        kernels = _Kernels(self, problem)
        plan = plan_for(problem)
        if target is None:
            target = no_ends(problem)
        if plan is not None:
            kernels.resident_reverse(plan, state, found, weights, target)
            # The items that are left start again, from a forward sweep in float64.
            state = State.blank(problem, self)
            kernels.general(forward, state, [state.total], False)
        kernels.general_reverse(state, found, weights, target)

    def entropy(self, problem: Problem, state: State) -> Tensor:
        found = Expectations.zeros(problem, with_spans=False)
        weights = problem.initial.new_ones(problem.items)
        _Kernels(self, problem).general_reverse(state, found, weights, no_ends(problem))
        return found.entropy

    def walk_back(self, problem: Problem, state: State, uniform: Tensor | None) -> Tensor:
        ends = no_ends(problem)
        draws = state.total if uniform is None else uniform
        _Kernels(self, problem).general(trace, state, [draws, ends], uniform is not None)
        return ends


class _Kernels:
    """The launches on one problem. They share its scores, and the marks on the finished items."""

    def __init__(self, launcher: Launcher, problem: Problem) -> None:
        self.launcher = launcher
        self.problem = problem
        self.scores = _scores_of(problem)
        self.is_done = torch.zeros_like(problem.lengths)

    def resident_reverse(
        self, plan: Plan, state: State, found: Expectations, weights: Tensor, target: Tensor
    ) -> None:
        """It leaves zeros for the items that it does not finish."""
        problem = self.problem
        begun = torch.empty_like(state.longer) if plan.tail else state.entry
        scratch_shape = problem.items, PERIOD.value, problem.labels, 3
        scratch = target.new_empty(scratch_shape, dtype=torch.int64)
        by_frame = found.label, found.onset, found.offset
        tables = found.transition, found.duration, found.tail
        tensors = [*by_frame, *tables, self._spans_of(found), weights, target, begun, scratch]
        self.resident(resident_reverse, plan, state, tensors, found.spans is not None)

        is_left = self.is_done == 0
        for counts in *by_frame, *tables:
            counts.flatten(1).masked_fill_(is_left[:, None], 0)

    def general_reverse(
        self, state: State, found: Expectations, weights: Tensor, target: Tensor
    ) -> None:
        results = found._replace(spans=self._spans_of(found))
        past = torch.zeros_like(found.tail)
        self.general(reverse, state, [*results, past, weights, target], found.spans is not None)

    def general(self, body: Any, state: State, tensors: list[Any], flag: bool) -> None:
        problem = self.problem
        self.launcher.launch(
            run,
            problem.initial,
            (problem.items,),
            *self._arguments(state, tensors),
            int(flag),
            BODY=body,
            SPANS=problem.spans is not None,
            TAIL=problem.tail is not None,
            BANDED=problem.is_banded,
            BLOCK=label_block(problem.labels),
            **launch_options(warps=4),
        )

    def resident(self, body: Any, plan: Plan, state: State, tensors: list[Any], flag: bool) -> None:
        problem = self.problem
        # An AMD card's warp has twice the lanes.
        warps = max(plan.warps // 2, 1) if torch.version.hip else plan.warps
        self.launcher.launch(
            run_resident,
            problem.initial,
            (problem.items,),
            *self._arguments(state, tensors),
            BODY=body,
            FLAG=flag,
            NVIDIA=self.launcher.capability(problem.device) is not None,
            PLAN=Constants(plan),
            **launch_options(warps),
        )

    def _arguments(self, state: State, tensors: list[Any]) -> list[Any]:
        """What both kernels begin with."""
        problem = self.problem
        longer = state.closing if problem.tail is None else state.longer
        return [
            self.scores,
            _prepared(state.total, state.entry, state.closing, longer),
            _prepared(*tensors),
            self.is_done,
            problem.frames,
            problem.durations,
            problem.labels,
            problem.transition.shape[1],
        ]

    def _spans_of(self, found: Expectations) -> Tensor:
        if found.spans is None:
            return self.problem.initial.new_zeros(1, dtype=self.problem.dtype)
        return found.spans


def _scores_of(problem: Problem) -> tuple[Tensor, ...]:
    """Zeros, or a tensor that is not read, stand in for None."""
    source = problem.emission if problem.spans is None else problem.spans
    duration = problem.initial if problem.duration is None else problem.duration
    onset = problem.zeros(problem.frames) if problem.onset is None else problem.onset
    offset = problem.zeros(problem.frames) if problem.offset is None else problem.offset
    tail = problem.initial if problem.tail is None else problem.tail
    tables = problem.transition, problem.initial, problem.final, tail
    return _prepared(source, duration, onset, offset, *tables, problem.lengths)


def _prepared(*tensors: Any) -> tuple[Tensor, ...]:
    return tuple(aligned(tensor.contiguous()) for tensor in tensors)
