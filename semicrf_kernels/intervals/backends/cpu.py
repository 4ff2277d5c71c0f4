"""The C++ kernel of csrc/intervals/cpu."""

from __future__ import annotations

import ctypes

import torch
from torch import Tensor

from ...common.library import CpuLibrary, cpu_library_for
from ..scores import Dense
from .native import NativeBackend
from .problem import Problem


class CpuBackend(NativeBackend):
    def __init__(self, cpu: CpuLibrary) -> None:
        super().__init__(cpu.functions)
        self.cpu = cpu

    def describe(self) -> str:
        return self.cpu.describe()

    def run(self, name: str, problem: Problem, *structs: ctypes.Structure) -> int:
        kernel = getattr(self.library, name)
        return kernel(ctypes.byref(self.cpu.context()), *map(ctypes.byref, structs))

    def gradient_buffers(self, problem: Problem) -> list[Tensor]:
        source = problem.source
        if isinstance(source, Dense):
            return [self.cpu.on_huge_pages(torch.empty_like(source.scores)).zero_()]
        return [self.cpu.on_huge_pages(source.q.new_empty(source.q.shape)) for _ in range(2)]


def load(device: torch.device) -> CpuBackend:
    return CpuBackend(cpu_library_for(device))
