"""The primitives of a native library; the CPU and the CUDA backend share this wrapper."""

from __future__ import annotations

import ctypes
from abc import abstractmethod

import torch
from torch import Tensor

from ..scores import DTYPES, SCALINGS, Dense, Source
from . import abi
from .interface import Backend, Forward, Problem, Reverse


def _pointers(problem: Problem, *tensors: tuple[Tensor | None, torch.dtype]) -> list[int | None]:
    """The addresses of per-frame or per-track tensors, each checked against the problem."""
    shape, device = problem.gain.shape, problem.gain.device
    for tensor, dtype in tensors:
        if tensor is not None and not (
            (tensor.dtype, tensor.device) == (dtype, device)
            and tensor.shape in (shape, shape[:1])
            and tensor.is_contiguous()
        ):
            raise ValueError(
                f"a kernel was handed {tensor.dtype} {tuple(tensor.shape)} on {tensor.device}; "
                f"expected contiguous {dtype} {tuple(shape)} on {device}"
            )
    return [None if tensor is None else tensor.data_ptr() for tensor, _ in tensors]


def _describe(problem: Problem) -> abi.Problem:
    source, real = problem.source, problem.gain.dtype
    native = abi.Problem(*problem.gain.shape, band=problem.band, dtype=DTYPES.index(source.dtype))
    native.gain, native.skip, native.lengths = _pointers(
        problem, (problem.gain, real), (problem.skip, real), (problem.lengths, torch.int32)
    )
    if isinstance(source, Dense):
        native.scores = abi.Array.of(source.scores)
    else:
        native.q, native.k = abi.Array.of(source.q), abi.Array.of(source.k)
        native.features, native.scale = source.q.shape[2], source.factor
        native.scaling = SCALINGS.index(source.scaling)
    return native


class NativeBackend(Backend):
    def __init__(self, library: ctypes.CDLL) -> None:
        self.library = library

    @abstractmethod
    def context(self, device: torch.device) -> abi.Context:
        """Where and how the next call runs."""

    @abstractmethod
    def gradient_buffers(self, source: Source) -> list[Tensor]:
        """[dq, dk] or [dscores], in the state that csrc/semicrf.h asks for."""

    def _call(self, name: str, problem: Problem, *structs: ctypes.Structure) -> None:
        if problem.gain.shape[0] == 0:
            return
        arguments = self.context(problem.gain.device), *structs
        status = getattr(self.library, f"semicrf_{name}")(*map(ctypes.byref, arguments))
        if status == abi.OUT_OF_MEMORY:
            shape = tuple(problem.gain.shape)
            raise MemoryError(f"no memory for the scratch of {name} on {shape} tracks and frames")
        if status:
            raise RuntimeError(f"{name} failed: {self.library.semicrf_describe(status).decode()}")

    def log_sweep(self, problem: Problem) -> Forward:
        alpha, reach = problem.zeros(), problem.zeros(torch.int32)
        sweep = abi.LogSweep(alpha.data_ptr(), reach.data_ptr())
        self._call("log_sweep", problem, _describe(problem), sweep)
        return Forward(alpha, reach)

    def max_sweep(self, problem: Problem, forward: bool) -> Tensor:
        value, links = problem.zeros(), problem.zeros(torch.int32)
        sweep = abi.MaxSweep(value.data_ptr(), links.data_ptr(), forward)
        self._call("max_sweep", problem, _describe(problem), sweep)
        return links

    def reverse_sweep(
        self,
        problem: Problem,
        forward: Forward,
        stay: Tensor,
        *,
        seed: Tensor | None = None,
        partner: Tensor | None = None,
        surprise: bool = False,
    ) -> Reverse:
        if partner is None:
            partner = torch.full_like(forward.reach, -1)
        result = Reverse(
            problem.zeros(),
            problem.zeros(),
            problem.zeros() if surprise else None,
            [] if seed is None else self.gradient_buffers(problem.source),
        )
        pointers = _pointers(
            problem,
            (forward.alpha, torch.float64),
            (forward.reach, torch.int32),
            (stay, torch.float64),
            (seed, problem.gain.dtype),
            (partner, torch.int32),
            *((output, torch.float64) for output in result[:3]),
        )
        names = ["dscores"] if isinstance(problem.source, Dense) else ["dq", "dk"]
        arrays = dict(zip(names, map(abi.Array.of, result.gradients), strict=False))
        self._call(
            "reverse_sweep", problem, _describe(problem), abi.ReverseSweep(*pointers, **arrays)
        )
        return result._replace(gradients=[g.to(problem.source.dtype) for g in result.gradients])

    def trace(self, problem: Problem, links: Tensor, start: Tensor, forward: bool) -> Tensor:
        visited = problem.zeros(torch.bool)
        pointers = _pointers(problem, *((x, torch.int32) for x in (links, start, problem.lengths)))
        self._call(
            "trace", problem, abi.Trace(*links.shape, *pointers, visited.data_ptr(), forward)
        )
        return visited
