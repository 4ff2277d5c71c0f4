"""The CUDA C++ kernels, on the tensor's device and the caller's stream."""

from __future__ import annotations

import ctypes
import functools
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from ...common.library import Context, find_library, open_library
from ...common.selection import UnavailableError
from ..scores import Dense
from .interface import Forward, Reverse, Viterbi, block_counters
from .native import NativeBackend
from .problem import Problem

_FEATURE_STEP = 16


def _in_whole_vectors(problem: Problem) -> Problem:
    """With q and k in aligned rows of a multiple of 16 features; copied only if they are not."""

    def aligned(rows: Tensor) -> Tensor:
        if spare := -rows.shape[2] % _FEATURE_STEP:
            rows = torch.nn.functional.pad(rows, (0, spare))
        offsets = rows.data_ptr(), *(rows.itemsize * step for step in rows.stride()[:2])
        if rows.stride(2) == 1 and not any(offset % 16 for offset in offsets):
            return rows
        return rows.clone(memory_format=torch.contiguous_format)

    if isinstance(source := problem.source, Dense) or not source.q.numel():
        return problem
    source = replace(source, q=aligned(source.q), k=aligned(source.k), scale=source.factor)
    return replace(problem, source=source)


class CudaBackend(NativeBackend):
    def describe(self) -> str:
        return "CUDA C++"

    def context(self, device: torch.device) -> Context:
        stream = torch.cuda.current_stream(device).cuda_stream
        return Context(stream=stream, device=device.index)

    def run(self, name: str, problem: Problem, *structs: ctypes.Structure) -> int:
        context = self.context(problem.diag.device)
        counters = block_counters(problem)
        context.counters = counters.data_ptr()
        # The library makes the tensor's device current; this puts the caller's back.
        with torch.cuda.device_of(problem.diag):
            return getattr(self.library, name)(*map(ctypes.byref, (context, *structs)))

    def gradient_buffers(self, problem: Problem) -> list[Tensor]:
        if isinstance(source := problem.source, Dense):
            return [torch.zeros_like(source.scores)]
        return [source.q.new_empty(source.q.shape) for _ in range(2)]

    def log_sweep(self, problem: Problem, path: Tensor | None = None) -> Forward:
        return super().log_sweep(_in_whole_vectors(problem), path)

    def max_sweep(self, problem: Problem, forward: bool, margins: bool = False) -> Viterbi:
        return super().max_sweep(_in_whole_vectors(problem), forward, margins)

    def reverse_sweep(
        self,
        problem: Problem,
        forward: Forward,
        grad_output: Tensor | None = None,
        surprise: bool = False,
    ) -> Reverse:
        result = super().reverse_sweep(_in_whole_vectors(problem), forward, grad_output, surprise)
        if isinstance(source := problem.source, Dense) or not source.q.shape[2] % _FEATURE_STEP:
            return result
        factors = [x[..., : source.q.shape[2]].contiguous() for x in result.factors]
        return result._replace(factors=factors)


def check_driver(library: ctypes.CDLL) -> None:
    """A driver runs what any nvcc of its own major version, or of an earlier one, has built."""
    built, driver = (library.semicrf_cuda_version(of_driver) for of_driver in (0, 1))
    if 0 < driver // 1000 < built // 1000:
        ours, theirs = (f"{version // 1000}.{version % 1000 // 10}" for version in (built, driver))
        raise UnavailableError(
            f"the CUDA kernels were built by nvcc {ours}, which is newer than the driver supports "
            f"(CUDA {theirs}); update the driver, or reinstall semicrf-kernels with an nvcc of "
            f"version {driver // 1000}"
        )


@functools.cache
def _open(path: Path) -> CudaBackend:
    library = open_library(path)
    check_driver(library)
    return CudaBackend(library)


def load(device: torch.device) -> CudaBackend:
    advice = (
        "the CUDA kernels were not built; reinstall semicrf-kernels with nvcc on PATH and "
        "SEMICRF_BUILD_CUDA=1"
    )
    path = find_library("cuda", advice)
    if device.type != "cuda" or torch.version.hip:
        raise UnavailableError(f"it needs tensors on an NVIDIA GPU, not on device {device}")
    return _open(path)
