"""The structs of csrc/semicrf.h for ctypes, and the loading of a library that exports them."""

from __future__ import annotations

import ctypes
import filecmp
import sys
from ctypes import Structure, c_double, c_int32, c_int64, c_void_p
from pathlib import Path
from typing import Any

from torch import Tensor

from ...common.system import LIBRARY_SUFFIX
from .interface import UnavailableError

OUT_OF_MEMORY = -1


def fields(kind: Any, names: str) -> list[tuple[str, Any]]:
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


class Problem(Structure):
    _fields_ = (
        *fields(c_int64, "tracks frames features band durations"),
        *fields(c_int32, "dtype scaling"),
        ("scale", c_double),
        *fields(Array, "q k scores"),
        *fields(c_void_p, "diag skip onset offset duration lengths"),
    )


class LogSweep(Structure):
    _fields_ = (("intervals", c_int64), *fields(c_void_p, "path score loss alpha reach targets"))


class MaxSweep(Structure):
    _fields_ = (*fields(c_void_p, "value links margin"), ("forward", c_int32))


class ReverseSweep(Structure):
    _fields_ = (
        *fields(c_void_p, "alpha reach targets grad_output node surprise single step onset offset"),
        *fields(c_void_p, "starting duration"),
        ("units", c_double),
        *fields(Array, "dq dk dscores"),
    )


class Trace(Structure):
    _fields_ = (
        *fields(c_int64, "tracks frames"),
        *fields(c_void_p, "links start lengths visited"),
        ("forward", c_int32),
    )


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
    ours = path.parents[2]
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
    library = ctypes.CDLL(str(path))
    library.semicrf_describe.restype = ctypes.c_char_p
    return library


def check_status(library: ctypes.CDLL, name: str, status: int) -> None:
    """Raises MemoryError or RuntimeError if the kernel of this name has failed."""
    if status == OUT_OF_MEMORY:
        raise MemoryError(f"no memory for the scratch of {name}")
    if status:
        raise RuntimeError(f"{name} failed: {library.semicrf_describe(status).decode()}")
