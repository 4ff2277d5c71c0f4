"""All that the op does differently on Windows and macOS."""

from __future__ import annotations

import sys

import torch
from torch import Tensor

LIBRARY_SUFFIX = ".dll" if sys.platform == "win32" else ".abi3.so"

# The library in which to look for torch's C interface. Linux and macOS also search what a library
# depends on, so there torch's extension module serves, wherever the rest has been installed.
TORCH_LIBRARY = "torch_cpu.dll" if sys.platform == "win32" else None


def triton_advice() -> str:
    if sys.platform == "linux":
        return 'pip install "semicrf-kernels[triton]"'
    if sys.platform == "win32":
        return "it has no official build for Windows, but the project triton-windows offers one"
    return "it has no build for this system"


def send(values: Tensor, device: torch.device | str) -> Tensor:
    """To a device, without waiting if that is a CUDA one.

    On Apple's GPUs, a copy that does not wait may read its source after that has been freed.
    """
    return values.to(device, non_blocking=torch.device(device).type == "cuda")
