"""The C++ kernels of csrc/segments, whose interface.h the structs here mirror."""

from __future__ import annotations

from collections.abc import Collection
from ctypes import Structure, byref, c_bool, c_int32, c_int64, c_void_p
from typing import Any

import torch
from torch import Tensor

from ...common.dtypes import DTYPES
from ...common.library import Array, CpuLibrary, address, fields
from ..inputs import TABLES, Scores
from ..problem import Problem
from .interface import Backend, State, no_ends, shape_of_counts

_SUM = 0
_SUM_FOR_COUNTS = 1
_BEST = 2
_HUGE_PAGE = 2 << 20  # bytes


class _Problem(Structure):
    _fields_ = (
        *fields(c_int64, "items frames durations labels places"),
        ("dtype", c_int32),
        *fields(Array, " ".join(Scores._fields)),
        *fields(c_void_p, "lengths transcripts"),
    )


class _State(Structure):
    _fields_ = (*fields(c_void_p, " ".join(State._fields)),)


class NativeCounts(Structure):
    _fields_ = (
        *fields(c_void_p, " ".join(Scores._fields)),
        *fields(c_void_p, "entropy weights target"),
        ("is_summed", c_bool * len(TABLES)),
    )


def describe(problem: Problem) -> _Problem:
    native = _Problem(
        items=problem.items,
        frames=problem.frames,
        durations=problem.durations,
        labels=problem.labels,
        places=0 if problem.transcripts is None else problem.transcripts.shape[1],
        dtype=DTYPES.index(problem.dtype),
        lengths=address(problem.lengths),
        transcripts=address(problem.transcripts),
    )
    for name in Scores._fields:
        if (scores := getattr(problem, name)) is not None:
            setattr(native, name, (scores.data_ptr(), scores.stride()[:-1]))
    return native


def _pointer_to(state: State | None) -> Any:
    return byref(_State() if state is None else _State(*map(Tensor.data_ptr, state)))


class CpuBackend(Backend):
    def __init__(self, library: CpuLibrary) -> None:
        self.library = library

    def empty(self, problem: Problem, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        fresh = torch.empty(*shape, dtype=dtype, device=problem.device)
        return self.library.on_huge_pages(fresh) if fresh.nbytes > _HUGE_PAGE else fresh

    def _call(self, name: str, problem: Problem, *arguments: Any) -> None:
        if problem.items:
            self.library.call(f"segment_{name}", byref(describe(problem)), *arguments)

    def forward(self, problem: Problem, best: bool = False, for_counts: bool = False) -> State:
        state = State.blank(problem, self)
        kind = _BEST if best else _SUM_FOR_COUNTS if for_counts else _SUM
        self._call("forward", problem, _pointer_to(state), c_int32(kind))
        return state

    def counts(
        self,
        problem: Problem,
        state: State | None,
        wanted: Collection[str],
        weights: Tensor | None = None,
        target: Tensor | None = None,
        summed: Collection[str] = (),
    ) -> Scores:
        native = NativeCounts(
            weights=address(weights),
            target=address(target),
            is_summed=tuple(name in summed for name in TABLES),
        )
        results = {}
        for name in wanted:
            shape = 1 if name in summed else problem.items, *shape_of_counts(problem, name)
            dtype = problem.dtype if name == "spans" else problem.real
            results[name] = self.empty(problem, shape, dtype)
            setattr(native, name, results[name].data_ptr())
        if "spans" in results:
            results["spans"].zero_()
        self._call("reverse", problem, _pointer_to(state), byref(native))
        return Scores(**results)

    def entropy(self, problem: Problem, state: State) -> Tensor:
        nats = torch.zeros_like(state.total)
        self._call(
            "reverse", problem, _pointer_to(state), byref(NativeCounts(entropy=address(nats)))
        )
        return nats

    def score(self, problem: Problem, ends: Tensor) -> Tensor:
        scores = self.empty(problem, (problem.items,), torch.float64)
        self._call("score", problem, c_void_p(address(ends)), c_void_p(address(scores)))
        return scores

    def trace(self, problem: Problem, state: State, uniform: Tensor | None) -> Tensor:
        ends = no_ends(problem)
        results = c_void_p(address(uniform)), c_void_p(address(ends))
        self._call("trace", problem, _pointer_to(state), *results)
        return ends
