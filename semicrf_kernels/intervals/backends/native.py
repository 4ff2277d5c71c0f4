"""The primitives of a native library; the CPU and the CUDA backend share this wrapper."""

from __future__ import annotations

import ctypes
from abc import abstractmethod
from dataclasses import replace

import torch
from torch import Tensor

from ...common.dtypes import DTYPES
from ...common.library import Array, address, check_status
from ..scores import SCALINGS, Dense
from . import abi
from .interface import Backend, DurationSums, Forward, Reverse, Viterbi
from .problem import Problem


def _checked(
    problem: Problem, tensor: Tensor | None, dtype: torch.dtype, *shape: int
) -> int | None:
    """The address of a tensor that was made elsewhere, which has to be [tracks, *shape]."""
    if tensor is None:
        return None
    shape = (problem.diag.shape[0], *shape)
    device = problem.diag.device
    is_as_expected = (tensor.dtype, tensor.device, tensor.shape) == (dtype, device, shape)
    if not (is_as_expected and tensor.is_contiguous()):
        raise ValueError(
            f"a kernel was handed {tensor.dtype} {tuple(tensor.shape)} on {tensor.device}; "
            f"expected contiguous {dtype} {shape} on {device}"
        )
    return tensor.data_ptr()


def _describe(problem: Problem) -> abi.Problem:
    source = problem.source
    terms = problem.terms
    real = problem.diag.dtype
    tracks, frames = problem.diag.shape
    durations = 0 if terms.duration is None else terms.duration.shape[1]
    native = abi.Problem(
        tracks=tracks,
        frames=frames,
        band=problem.band,
        durations=durations,
        dtype=DTYPES.index(source.dtype),
        diag=problem.diag.data_ptr(),
        skip=_checked(problem, problem.skip, real, frames - 1),
        onset=_checked(problem, terms.onset, real, frames),
        offset=_checked(problem, terms.offset, real, frames),
        duration=_checked(problem, terms.duration, real, durations),
        lengths=_checked(problem, problem.lengths, torch.int32),
    )
    if isinstance(source, Dense):
        native.scores = Array.of(source.square)
    else:
        native.q = Array.of(source.q)
        native.k = Array.of(source.k)
        native.features = source.q.shape[2]
        native.scale = source.factor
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
            check_status(self.library, what, status)

    def log_sweep(self, problem: Problem, path: Tensor | None = None) -> Forward:
        forward = Forward.blank(problem, path)
        score = None if path is None else forward.alpha.new_empty(len(forward.loss))
        sweep = abi.LogSweep(
            intervals=0 if path is None else path.shape[1],
            path=address(path),
            score=address(score),
            loss=address(forward.loss),
            alpha=address(forward.alpha),
            reach=address(forward.reach),
            targets=address(forward.targets),
        )
        self._call("log_sweep", problem, _describe(problem), sweep)
        return forward

    def max_sweep(self, problem: Problem, forward: bool, margins: bool = False) -> Viterbi:
        best = Viterbi.blank(problem, margins)
        sweep = abi.MaxSweep(
            value=address(best.value),
            links=address(best.links),
            margin=address(best.margin),
            forward=forward,
        )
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
            node=address(result.node),
            surprise=address(result.surprise),
            single=address(result.single),
            step=address(result.step),
            onset=address(result.onset),
            offset=address(result.offset),
            starting=address(starting),
        )
        if factors and isinstance(problem.source, Dense):
            sweep.dscores = Array.of(replace(problem.source, scores=factors[0]).square)
        elif factors:
            sweep.dq, sweep.dk = map(Array.of, factors)
        if sums is not None:
            sweep.duration = address(sums.counts)
            sweep.units = sums.units
        self._call("reverse_sweep", problem, _describe(problem), sweep)
        duration = None if sums is None else sums.gradient(forward)
        return result._replace(duration=duration, factors=factors)

    def trace(self, problem: Problem, links: Tensor, start: Tensor, forward: bool) -> Tensor:
        visited = problem.zeros(torch.bool)
        tracks, frames = visited.shape
        walk = abi.Trace(
            tracks=tracks,
            frames=frames,
            links=_checked(problem, links, torch.int32, frames),
            start=_checked(problem, start, torch.int32),
            lengths=_checked(problem, problem.lengths, torch.int32),
            visited=visited.data_ptr(),
            forward=forward,
        )
        self._call("trace", problem, walk)
        return visited
