"""The CUDA C++ kernels, on the tensor's device and the caller's stream."""

from __future__ import annotations

import ctypes
import functools
from pathlib import Path

import torch
from torch import Tensor

from ..scores import Source
from . import abi
from .interface import Problem, UnavailableError, zeroed_gradients
from .native import NativeBackend


class CudaBackend(NativeBackend):
    def describe(self) -> str:
        return "CUDA C++"

    def context(self, device: torch.device) -> abi.Context:
        return abi.Context(
            stream=torch.cuda.current_stream(device).cuda_stream, device=device.index
        )

    def _call(self, name: str, problem: Problem, *structs: ctypes.Structure) -> None:
        # The library makes the tensor's device current; this puts the caller's back.
        with torch.cuda.device_of(problem.gain):
            super()._call(name, problem, *structs)

    def gradient_buffers(self, source: Source) -> list[Tensor]:
        return zeroed_gradients(source)


def _find() -> Path:
    advice = (
        "the CUDA kernels were not built; reinstall semicrf-kernels with nvcc on PATH and "
        "SEMICRF_BUILD_CUDA=1"
    )
    return abi.find_library("cuda", advice)


@functools.cache
def _open(path: Path) -> CudaBackend:
    return CudaBackend(abi.open_library(path))


def load(device: torch.device) -> CudaBackend:
    path = _find()
    if device.type != "cuda" or torch.version.hip:
        raise UnavailableError(f"it needs tensors on an NVIDIA GPU, not on device {device}")
    return _open(path)
