"""The primitives in PyTorch, for a backend that has only two sweeps and a walk back."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor

from ...common.checks import on_host
from ...common.dtypes import wide_dtype
from ..inputs import BY_FRAME, Scores
from ..problem import Problem
from .interface import Backend, State, shape_of_counts
from .places import Places
from .uses import uses_of


class Expectations(NamedTuple):
    """What the reverse sweep finds, in contiguous tensors."""

    label: Tensor  # real [items, frames, labels]
    onset: Tensor
    offset: Tensor
    # These expected counts are wide, and shaped as their tables.
    transition: Tensor
    duration: Tensor
    tail: Tensor
    entropy: Tensor  # wide [items]
    spans: Tensor | None  # of their dtype, if wanted: weights * (probability - [is a target])

    @classmethod
    def zeros(cls, problem: Problem, with_spans: bool) -> Expectations:
        wide = wide_dtype(problem.device)
        span_rows = problem.frames, problem.durations
        return cls(
            label=problem.zeros(problem.frames),
            onset=problem.zeros(problem.frames),
            offset=problem.zeros(problem.frames),
            transition=problem.zeros(problem.transition.shape[1], dtype=wide),
            duration=problem.zeros(problem.durations, dtype=wide),
            tail=problem.zeros(dtype=wide),
            entropy=problem.initial.new_zeros(problem.items, dtype=wide),
            spans=problem.zeros(*span_rows, dtype=problem.dtype) if with_spans else None,
        )


class SweepBackend(Backend):
    """Its three abstract methods never see transcripts, but may see a banded problem."""

    @abstractmethod
    def sweep(self, problem: Problem, best: bool, is_exact: bool = False) -> State:
        """As `forward`. Without `is_exact`, the state serves only `reverse` or the best tiling."""

    @abstractmethod
    def reverse(
        self,
        problem: Problem,
        state: State,
        found: Expectations,
        weights: Tensor,
        target: Tensor | None,
    ) -> None:
        """Fills the zeros of `found`, except for an item with no possible tiling.

        The weights and the target's ends are for `found.spans` alone.
        """

    @abstractmethod
    def walk_back(self, problem: Problem, state: State, uniform: Tensor | None) -> Tensor:
        """As `trace`."""

    def forward(self, problem: Problem, best: bool = False, for_counts: bool = False) -> State:
        if problem.transcripts is None:
            return self.sweep(problem, best, is_exact=not (best or for_counts))
        places = Places(problem)
        total = self.sweep(places.problem, best).total
        state = State.blank(problem, self)
        state.is_scaled.zero_()
        return state._replace(total=total.masked_fill(places.has_too_few_frames, -torch.inf))

    def trace(self, problem: Problem, state: State, uniform: Tensor | None) -> Tensor:
        if problem.transcripts is None:
            return self.walk_back(problem, state, uniform)
        places = Places(problem)
        best = self.sweep(places.problem, best=True)
        return places.ends_by_label(self.walk_back(places.problem, best, None))

    def entropy(self, problem: Problem, state: State) -> Tensor:
        found = Expectations.zeros(problem, with_spans=False)
        self.reverse(problem, state, found, problem.initial.new_ones(problem.items), None)
        return found.entropy

    def score(self, problem: Problem, ends: Tensor) -> Tensor:
        by_frame = ends.new_zeros(ends.shape, dtype=wide_dtype(problem.device))
        for name, (indices, times) in uses_of(ends, problem).items():
            values = getattr(problem, name)[indices].to(by_frame.dtype)
            by_frame += torch.where(times > 0, times * values, 0)
        is_absent = (problem.lengths > 0) & (ends < 0).all(1)
        # Unlike `sum`, this adds in one order whatever the number of threads.
        return by_frame.cumsum(1)[:, -1].masked_fill(is_absent, -torch.inf)

    def counts(
        self,
        problem: Problem,
        state: State | None,
        wanted: Collection[str],
        weights: Tensor | None = None,
        target: Tensor | None = None,
        summed: Collection[str] = (),
    ) -> Scores:
        if weights is None:
            weights = problem.initial.new_ones(problem.items)
        if state is not None:
            weights = weights.masked_fill(state.total == -torch.inf, 0)
            weights = weights.masked_fill(state.total.isnan(), torch.nan)
        counts = self._expected(problem, state, wanted, weights, target)
        uses = {} if target is None else uses_of(target, problem)
        results = {}
        for name in wanted:
            result = counts[name]
            # The sweep has finished the spans itself, before rounding them.
            if name != "spans" or state is None:
                if name in uses:
                    indices, times = uses[name]
                    used = torch.zeros_like(result)  # whole numbers add up exactly in any order
                    result = result - used.index_put_(indices, times.to(used.dtype), True)
                result = result * weights.view(-1, *[1] * (result.dim() - 1))
            if name in summed:
                result = result.sum(0, keepdim=True)
            results[name] = result.to(problem.dtype if name == "spans" else problem.real)
        return Scores(**results)

    def _expected(
        self,
        problem: Problem,
        state: State | None,
        wanted: Collection[str],
        weights: Tensor,
        target: Tensor | None,
    ) -> dict[str, Tensor]:
        if state is None:
            return {name: _zero_counts(problem, name) for name in wanted}
        if problem.transcripts is not None:
            places = Places(problem)
            state = self.sweep(places.problem, best=False)
            by_place = self._expected(places.problem, state, wanted, weights, None)
            return {name: places.by_label(name, by_place[name]) for name in wanted}
        if on_host(state.is_scaled) and state.is_scaled.any():  # the backend has changed since
            state = self.sweep(problem, best=False)
        found = Expectations.zeros(problem, with_spans="spans" in wanted)
        self.reverse(problem, state, found, weights, target)
        item = torch.arange(problem.items, device=problem.device)
        last = (problem.lengths - 1).clamp(min=0).long()
        ends = {"initial": found.onset[:, 0], "final": found.offset[item, last]}
        return found._asdict() | {"emission": found.label} | ends


def _zero_counts(problem: Problem, name: str) -> Tensor:
    dtype = problem.real if name in (*BY_FRAME, "spans") else wide_dtype(problem.device)
    return problem.zeros(*shape_of_counts(problem, name)[:-1], dtype=dtype)
