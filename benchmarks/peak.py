"""The processor's own limit, and how many operations a piece of work needs.

A multiplication and an addition count as one operation each.
"""

from __future__ import annotations

import ctypes
import functools
import os
import shlex
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode

from semicrf_kernels.layers import choice

from .threads import on_every_thread
from .worker import Task

_SUMS = 12  # in each round of a loop


def has_peak(device: str) -> bool:
    return device == "cpu" and choice.chosen_build() not in (None, "portable")


@functools.cache
def _loops() -> ctypes.CDLL:
    compiler = shlex.split(os.environ.get("CC", "cc"))
    definitions = ["-DHAS_AVX_VNNI"] if "avx_vnni" in choice.runnable_builds() else []
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        library = Path(folder, "peak.so")
        source = Path(__file__).with_suffix(".c")
        subprocess.run(
            [*compiler, "-O2", "-shared", *definitions, source, "-o", library], check=True
        )
        return ctypes.CDLL(str(library))


def at_peak(operations: float, precision: str = "float32") -> Task:
    """That many operations on all threads, in the instruction set that the kernels have."""
    build = str(choice.chosen_build())
    lanes = 16 if "avx512" in build else 8
    if precision == "int16":
        loop = getattr(_loops(), f"int16_{build}")
        lanes *= 2
    else:
        loop = getattr(_loops(), "float32_avx512" if lanes == 16 else "float32_avx2")

    def run() -> dict[str, float]:
        rounds = operations / (2 * lanes * _SUMS * torch.get_num_threads())
        on_every_thread(lambda: loop(ctypes.c_longlong(round(rounds))))
        return {"operations": operations}

    return Task(run)


def count_operations(work: Callable[[], object]) -> int:
    """Those of the network's products, as torch counts them when plain PyTorch does the work."""
    counter = FlopCounterMode(display=False)
    without_kernels = mock.patch.object(choice, "chosen_build", return_value=None)
    # torch does not count its fused attention on a CPU.
    with without_kernels, sdpa_kernel(SDPBackend.MATH), counter:
        work()
    return counter.get_total_flops()
