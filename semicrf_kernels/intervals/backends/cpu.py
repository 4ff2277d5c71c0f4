"""The C++ kernel, on torch's own thread pool."""

from __future__ import annotations

import ctypes
import functools
import os
from typing import Any

import torch
from torch import Tensor

from ...common.torch_internals import parallel_for
from ..scores import Dense
from . import abi
from .interface import UnavailableError
from .native import NativeBackend
from .problem import Problem

INSTRUCTION_SETS = ("portable", "avx2", "avx512")


class CpuBackend(NativeBackend):
    def __init__(self, library: ctypes.CDLL) -> None:
        super().__init__(library)
        self.instruction_sets = INSTRUCTION_SETS[: library.semicrf_best_isa() + 1]
        # A second OpenMP runtime would compete with torch's for the cores.
        self._parallel_for = parallel_for()

    def threads(self) -> int:
        return torch.get_num_threads() if self._parallel_for else 1

    def instruction_set(self) -> str:
        name = os.environ.get("SEMICRF_CPU_ISA") or self.instruction_sets[-1]
        if name not in self.instruction_sets:
            raise ValueError(
                f"SEMICRF_CPU_ISA is {name!r}; this processor runs {self.instruction_sets}"
            )
        return name

    def describe(self) -> str:
        sets = ", ".join(self.instruction_sets)
        self.library.semicrf_compiler.restype = ctypes.c_char_p
        compiler = " ".join(self.library.semicrf_compiler().decode().split()[:2])
        return f"{self.instruction_set()} (of {sets}), {self.threads()} threads, by {compiler}"

    def context(self) -> abi.Context:
        isa = INSTRUCTION_SETS.index(self.instruction_set())
        return abi.Context(self._parallel_for, self.threads(), isa)

    def run(self, name: str, problem: Problem, *structs: ctypes.Structure) -> int:
        return getattr(self.library, name)(*map(ctypes.byref, (self.context(), *structs)))

    def call(self, name: str, *arguments: Any) -> None:
        """Runs another of the library's kernels, with a context first. Raises if it fails."""
        kernel = getattr(self.library, f"semicrf_{name}")
        abi.check_status(self.library, name, kernel(ctypes.byref(self.context()), *arguments))

    def gradient_buffers(self, problem: Problem) -> list[Tensor]:
        if isinstance(source := problem.source, Dense):
            return [self.on_huge_pages(torch.empty_like(source.scores)).zero_()]
        return [self.on_huge_pages(source.q.new_empty(source.q.shape)) for _ in range(2)]

    def on_huge_pages(self, fresh: Tensor) -> Tensor:
        address, size = ctypes.c_void_p(fresh.data_ptr()), ctypes.c_int64(fresh.nbytes)
        self.library.semicrf_advise_huge_pages(address, size)
        return fresh


@functools.cache
def _open() -> CpuBackend:
    advice = (
        "the C++ kernel was not built; reinstall semicrf-kernels with a C++ compiler, "
        "or with build isolation so that pip can fetch one, and without SEMICRF_BUILD_CPU=0"
    )
    return CpuBackend(abi.open_library(abi.find_library("cpu", advice)))


def load(device: torch.device) -> CpuBackend:
    if device.type != "cpu":
        raise UnavailableError(f"it takes CPU tensors, and these are on device {device}")
    return _open()
