"""Finds, loads and calls the native libraries. The structs mirror those of csrc/semicrf.h."""

from __future__ import annotations

import ctypes
import filecmp
import functools
import os
import sys
from ctypes import Structure, c_int32, c_int64, c_void_p
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .selection import BrokenError, UnavailableError
from .system import LIBRARY_SUFFIX
from .torch_internals import parallel_for

OUT_OF_MEMORY = -1
# In the order of the numbers that csrc/semicrf.h gives them. A later one is quicker.
INSTRUCTION_SETS = ("portable", "avx2", "avx512")


def fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    """Several fields of one type for a ctypes struct, from their names with spaces between."""
    return [(name, kind) for name in names.split()]


def address(tensor: Tensor | None) -> int | None:
    return None if tensor is None else tensor.data_ptr()


class Context(Structure):
    _fields_ = (
        ("parallel_for", c_void_p),
        *fields(c_int32, "threads isa"),
        ("stream", c_void_p),
        ("device", c_int32),
        ("counters", c_void_p),
    )


class Array(Structure):
    _fields_ = (("data", c_void_p), ("stride", c_int64 * 3))

    @classmethod
    def of(cls, tensor: Tensor) -> Array:
        return cls(tensor.data_ptr(), tensor.stride()) if tensor.numel() else cls()


def library_path(kind: str) -> Path:
    """Where setup.py puts the "cpu" or the "cuda" library."""
    return Path(__file__).with_name(f"libsemicrf_{kind}{LIBRARY_SUFFIX}")


def find_library(kind: str, advice: str) -> Path:
    """The library beside this file, or that of an install which this source folder shadows.

    Raises:
        UnavailableError: there is none, with `advice`, or the install is of other sources.
    """
    path = library_path(kind)
    if path.exists():
        return path
    ours = path.parents[1]
    for installed in (Path(entry, ours.name) for entry in sys.path):
        if (library := installed / path.relative_to(ours)).exists():
            names = [str(source.relative_to(ours)) for source in ours.rglob("*.py")]
            if filecmp.cmpfiles(ours, installed, names, shallow=False)[0] == names:
                return library
            raise UnavailableError(
                f"the source folder {ours} shadows the install in {installed}, and differs from "
                "it; start Python in another folder, or install with `pip install -e .`"
            )
    raise UnavailableError(advice)


def open_library(path: Path) -> ctypes.CDLL:
    """Raises BrokenError if the system refuses it, as a policy against unsigned libraries does."""
    try:
        library = ctypes.CDLL(str(path))
    except OSError as error:
        raise BrokenError(f"{path} does not load: {error}") from None
    library.semicrf_describe.restype = ctypes.c_char_p
    return library


def check_status(library: ctypes.CDLL, name: str, status: int) -> None:
    """Raises MemoryError or RuntimeError if the kernel of this name has failed."""
    if status == OUT_OF_MEMORY:
        raise MemoryError(f"no memory for the scratch of {name}")
    if status:
        raise RuntimeError(f"{name} failed: {library.semicrf_describe(status).decode()}")


class CpuLibrary:
    """The C++ kernels of all ops, which run on torch's own thread pool."""

    def __init__(self, functions: ctypes.CDLL) -> None:
        self.functions = functions
        self.instruction_sets = INSTRUCTION_SETS[: functions.semicrf_best_isa() + 1]
        # A second OpenMP runtime would compete with torch's for the cores.
        self._parallel_for = parallel_for()

    def threads(self) -> int:
        return torch.get_num_threads() if self._parallel_for else 1

    def instruction_set(self) -> str:
        """The widest that the processor runs, unless SEMICRF_CPU_ISA names another."""
        name = os.environ.get("SEMICRF_CPU_ISA") or self.instruction_sets[-1]
        if name not in self.instruction_sets:
            raise ValueError(
                f"SEMICRF_CPU_ISA is {name!r}; this processor runs {self.instruction_sets}"
            )
        return name

    def describe(self) -> str:
        sets = ", ".join(self.instruction_sets)
        self.functions.semicrf_compiler.restype = ctypes.c_char_p
        compiler = " ".join(self.functions.semicrf_compiler().decode().split()[:2])
        return f"{self.instruction_set()} (of {sets}), {self.threads()} threads, by {compiler}"

    def context(self) -> Context:
        isa = INSTRUCTION_SETS.index(self.instruction_set())
        return Context(parallel_for=self._parallel_for, threads=self.threads(), isa=isa)

    def call(self, name: str, *arguments: Any) -> None:
        """Runs a kernel, with a context before `arguments`. Raises as `check_status` does."""
        kernel = getattr(self.functions, f"semicrf_{name}")
        status = kernel(ctypes.byref(self.context()), *arguments)
        check_status(self.functions, name, status)

    def on_huge_pages(self, fresh: Tensor) -> Tensor:
        """Asks the system for large pages under a tensor that nothing has touched yet."""
        start = c_void_p(fresh.data_ptr())
        self.functions.semicrf_advise_huge_pages(start, c_int64(fresh.nbytes))
        return fresh


@functools.cache
def cpu_library() -> CpuLibrary:
    """Raises UnavailableError if the library was not built, or does not load."""
    advice = (
        "the C++ kernel was not built; reinstall semicrf-kernels with a C++ compiler, "
        "or with build isolation so that pip can fetch one, and without SEMICRF_BUILD_CPU=0"
    )
    return CpuLibrary(open_library(find_library("cpu", advice)))


def cpu_library_for(device: torch.device) -> CpuLibrary:
    """Raises UnavailableError if the library was not built, or if the device is not the CPU."""
    if device.type != "cpu":
        raise UnavailableError(f"it takes CPU tensors, and these are on device {device}")
    return cpu_library()
