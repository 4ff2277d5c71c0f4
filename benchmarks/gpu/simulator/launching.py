"""Launches decoded kernels on the C++ in core/."""

import ctypes
import functools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch

from .allocations import Allocations
from .building import HERE, build
from .decoding import Kernel
from .opcodes import CHOICES, OPS, SPACES


class Schedule(NamedTuple):
    """Who runs next. Each choice is "first", "last" or "random"."""

    resident: int  # blocks at a time
    start: str  # which block starts next
    block: str  # which of the resident ones runs
    warp: str  # which of its warps; unless at random, a warp runs until it has to wait
    seed: int = 0


SCHEDULES = {
    "shuffled": Schedule(16, "random", "random", "random"),
    "in_order": Schedule(1, "first", "first", "first"),
    "reversed": Schedule(2, "last", "last", "last"),
    "latest_first": Schedule(16, "first", "last", "first"),
    "crowded": Schedule(3, "random", "random", "random", seed=1),
}


class KernelError(AssertionError):
    """The simulator found a race or a fault."""


class Run(NamedTuple):
    kernel: Kernel
    executed: np.ndarray  # by how many warps, for each statement


_ARRAYS = "code operands constants parameters regions executed"
_NUMBERS = """parameter_bytes region_count blocks threads registers shared_bytes shared_item_bytes
    truncates resident start block warp seed"""


class _Launch(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in _ARRAYS.split()),
        *((name, ctypes.c_int32) for name in _NUMBERS.split()),
    )


@functools.cache
def _core() -> ctypes.CDLL:
    flags = "-std=c++20 -O2 -frounding-math -ffp-contract=off -fwrapv -Wall -Wextra -Werror"
    if torch.backends.cpu.get_cpu_capability().startswith("AVX"):
        flags += " -mavx2 -mfma -mf16c"
    command = ["g++", *flags.split(), "-shared", "-fPIC", f"{HERE}/core/grid.cpp", "-o", "core.so"]
    library = ctypes.CDLL(str(build("core", HERE.glob("core/*"), command) / "core.so"))
    library.simulate.restype = ctypes.c_char_p
    return library


def _shared_item_bytes(kernel: Kernel) -> int:
    """The race detector tells no places apart that no store does."""
    code = kernel.code
    stores = code[(code["op"] == OPS["store"]) & (code["space"] == SPACES["shared"])]
    return int((stores["bits"] // 8 * (stores["sources"] - 1)).min(initial=4))


def _describe(kernel: Kernel, line: str) -> str:
    what, pc, other_pc, count = line.split("|")
    text = f"{what}, {count} times, at {kernel.statements[int(pc)]}"
    return text if int(other_pc) < 0 else f"{text} and {kernel.statements[int(other_pc)]}"


@dataclass
class Simulator:
    schedule: Schedule = SCHEDULES["shuffled"]
    truncates: bool = True  # whether tensor cores round their sums towards zero
    runs: list[Run] = field(default_factory=list)  # within `recording`
    allocations: Allocations = field(default_factory=Allocations)
    is_recording: bool = False

    @contextmanager
    def seeing(self, *values: object) -> Iterator[None]:
        """Kernels may touch the tensors of these values, and those that are made meanwhile."""
        self.allocations = Allocations()
        self.allocations.add(values)
        try:
            with self.allocations:
                yield
        finally:
            self.allocations = Allocations()

    @contextmanager
    def recording(self) -> Iterator[list[Run]]:
        self.runs = []
        self.is_recording = True
        try:
            yield self.runs
        finally:
            self.is_recording = False

    def launch(
        self, kernel: Kernel, blocks: int, threads: int, arguments: Sequence[bytes], shared: int = 0
    ) -> None:
        """`shared` is the bytes of dynamic shared memory. Raises KernelError."""
        end = max((offset + size for offset, size in kernel.parameters), default=0)
        parameters = bytearray(end + -end % 8)
        for (offset, size), argument in zip(kernel.parameters, arguments, strict=True):
            parameters[offset : offset + size] = argument[:size]
        regions = np.array(self.allocations.pointed_to(parameters), np.uint64)
        executed = np.zeros(len(kernel.code), np.uint64)
        arrays = [kernel.code, kernel.operands, kernel.constants]
        arrays += [np.frombuffer(parameters, np.uint8), regions, executed]
        schedule = self.schedule
        launch = _Launch(
            *(array.ctypes.data for array in arrays),
            parameter_bytes=end,
            region_count=len(regions),
            blocks=blocks,
            threads=threads,
            registers=kernel.registers,
            shared_bytes=kernel.shared_bytes + shared,
            shared_item_bytes=_shared_item_bytes(kernel),
            truncates=self.truncates,
            resident=schedule.resident,
            start=CHOICES[schedule.start],
            block=CHOICES[schedule.block],
            warp=CHOICES[schedule.warp],
            seed=schedule.seed,
        )
        findings = _core().simulate(ctypes.byref(launch)).decode().splitlines()
        if self.is_recording:
            self.runs.append(Run(kernel, executed))
        if findings:
            lines = [_describe(kernel, line) for line in findings[:8]]
            raise KernelError("\n  ".join([f"{kernel.name}, under {schedule}:", *lines]))
