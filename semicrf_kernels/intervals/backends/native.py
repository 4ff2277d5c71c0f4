"""The primitives of a native library; the CPU and the CUDA backend share this wrapper."""

from __future__ import annotations

import ctypes
from abc import abstractmethod
from dataclasses import replace

import torch
from torch import Tensor

from ...common.dtypes import DTYPES
from ..scores import SCALINGS, Dense
from . import abi
from .interface import Backend, Best, DurationSums, Forward, Reverse
from .problem import Problem


def _checked(
    problem: Problem, tensor: Tensor | None, dtype: torch.dtype, *shape: int
) -> int | None:
    """The address of a tensor that was made elsewhere, which has to be [tracks, *shape]."""
    if tensor is None:
        return None
    shape, device = (problem.diag.shape[0], *shape), problem.diag.device
    if not (
        (tensor.dtype, tensor.device, tensor.shape) == (dtype, device, shape)
        and tensor.is_contiguous()
    ):
        raise ValueError(
            f"a kernel was handed {tensor.dtype} {tuple(tensor.shape)} on {tensor.device}; "
            f"expected contiguous {dtype} {shape} on {device}"
        )
    return tensor.data_ptr()


def _describe(problem: Problem) -> abi.Problem:
    source, real, (tracks, frames) = problem.source, problem.diag.dtype, problem.diag.shape
    native = abi.Problem(tracks, frames, band=problem.band, dtype=DTYPES.index(source.dtype))
    onset, offset, duration = problem.terms
    native.durations = 0 if duration is None else duration.shape[1]
    native.diag, native.skip = (
        problem.diag.data_ptr(),
        _checked(problem, problem.skip, real, frames - 1),
    )
    native.onset, native.offset = (_checked(problem, x, real, frames) for x in (onset, offset))
    native.duration = _checked(problem, duration, real, native.durations)
    native.lengths = _checked(problem, problem.lengths, torch.int32)
    if isinstance(source, Dense):
        native.scores = abi.Array.of(source.square)
    else:
        native.q, native.k = abi.Array.of(source.q), abi.Array.of(source.k)
        native.features, native.scale = source.q.shape[2], source.factor
        native.scaling = SCALINGS.index(source.scaling)
    return native


class NativeBackend(Backend):
    def __init__(self, library: ctypes.CDLL) -> None:
        self.library = library

    @abstractmethod
    def run(self, name: str, problem: Problem, *structs: ctypes.Structure) -> int:
        """Calls the library's function with a context and these, and returns its status."""

    @abstractmethod
    def gradient_buffers(self, problem: Problem) -> list[Tensor]:
        """[dq, dk] or [dscores], in the state that csrc/intervals/interface.h asks for."""

    def _call(self, name: str, problem: Problem, *structs: ctypes.Structure) -> None:
        if len(problem.diag):
            status = self.run(f"semicrf_{name}", problem, *structs)
            what = f"{name} on {tuple(problem.diag.shape)} tracks and frames"
            abi.check_status(self.library, what, status)

    def log_sweep(self, problem: Problem, path: Tensor | None = None) -> Forward:
        forward = Forward.blank(problem, path)
        score = None if path is None else forward.alpha.new_empty(len(forward.loss))
        count = 0 if path is None else path.shape[1]
        sweep = abi.LogSweep(count, *map(abi.address, (path, score, *forward)))
        self._call("log_sweep", problem, _describe(problem), sweep)
        return forward

    def max_sweep(self, problem: Problem, forward: bool, margins: bool = False) -> Best:
        best = Best.blank(problem, margins)
        sweep = abi.MaxSweep(*map(abi.address, best), forward)
        self._call("max_sweep", problem, _describe(problem), sweep)
        return best

    def reverse_sweep(
        self,
        problem: Problem,
        forward: Forward,
        grad_output: Tensor | None = None,
        surprise: bool = False,
    ) -> Reverse:
        factors = [] if grad_output is None else self.gradient_buffers(problem)
        result = Reverse.blank(problem, grad_output is not None, surprise)
        frames = problem.diag.shape[1]
        starting = torch.empty_like(result.node)
        sums = DurationSums.of(problem, grad_output)
        sweep = abi.ReverseSweep(
            alpha=_checked(problem, forward.alpha, torch.float64, frames),
            reach=_checked(problem, forward.reach, torch.int32, frames),
            targets=_checked(problem, forward.targets, torch.int32, frames),
            grad_output=_checked(problem, grad_output, problem.diag.dtype),
            node=abi.address(result.node),
            surprise=abi.address(result.surprise),
            single=abi.address(result.single),
            step=abi.address(result.step),
            onset=abi.address(result.onset),
            offset=abi.address(result.offset),
            starting=abi.address(starting),
        )
        if factors and isinstance(problem.source, Dense):
            sweep.dscores = abi.Array.of(replace(problem.source, scores=factors[0]).square)
        elif factors:
            sweep.dq, sweep.dk = map(abi.Array.of, factors)
        if sums is not None:
            sweep.duration = abi.address(sums.counts)
            sweep.units = sums.units
        self._call("reverse_sweep", problem, _describe(problem), sweep)
        duration = None if sums is None else sums.gradient(forward)
        return result._replace(duration=duration, factors=factors)

    def trace(self, problem: Problem, links: Tensor, start: Tensor, forward: bool) -> Tensor:
        visited = problem.zeros(torch.bool)
        pointers = (
            _checked(problem, links, torch.int32, visited.shape[1]),
            *(_checked(problem, x, torch.int32) for x in (start, problem.lengths)),
        )
        self._call(
            "trace", problem, abi.Trace(*links.shape, *pointers, visited.data_ptr(), forward)
        )
        return visited
