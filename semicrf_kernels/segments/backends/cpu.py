"""The C++ kernels of csrc/segments, whose interface.h the structs here mirror."""

from __future__ import annotations

import ctypes
from ctypes import Structure, c_int32, c_int64, c_void_p
from typing import Any

import torch
from torch import Tensor

from ...common.dtypes import DTYPES
from ...common.library import Array, CpuLibrary, address, fields
from ..inputs import Scores
from ..problem import Problem
from .interface import Backend, Expectations, State, no_ends


class _Problem(Structure):
    _fields_ = (
        *fields(c_int64, "items frames durations labels"),
        ("dtype", c_int32),
        *fields(Array, " ".join(Scores._fields)),
        ("lengths", c_void_p),
    )


def _addresses(*tensors: Tensor | None) -> Any:
    """A struct that holds nothing but pointers."""
    return (c_void_p * len(tensors))(*map(address, tensors))


def _describe(problem: Problem) -> _Problem:
    sizes = problem.items, problem.frames, problem.durations, problem.labels
    native = _Problem(*sizes, DTYPES.index(problem.dtype), lengths=problem.lengths.data_ptr())
    for name in Scores._fields:
        if (scores := getattr(problem, name)) is not None:
            setattr(native, name, Array(scores.data_ptr(), scores.stride()[:-1]))
    return native


class CpuBackend(Backend):
    def __init__(self, library: CpuLibrary) -> None:
        self.library = library

    def empty(self, problem: Problem, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        return self.library.on_huge_pages(super().empty(problem, shape, dtype))

    def _call(self, name: str, problem: Problem, state: State, *arguments: Any) -> None:
        if problem.items:
            described = ctypes.byref(_describe(problem))
            self.library.call(f"segment_{name}", described, _addresses(*state), *arguments)

    def forward(self, problem: Problem, best: bool = False) -> State:
        state = State.blank(problem, self)
        self._call("forward", problem, state, c_int32(best))
        return state

    def reverse(
        self,
        problem: Problem,
        state: State,
        found: Expectations,
        grad_output: Tensor | None = None,
        target: Tensor | None = None,
    ) -> None:
        self._call("reverse", problem, state, _addresses(*found, grad_output, target))

    def trace(self, problem: Problem, state: State, uniform: Tensor | None) -> Tensor:
        ends = no_ends(problem)
        self._call("trace", problem, state, *(c_void_p(address(x)) for x in (uniform, ends)))
        return ends
