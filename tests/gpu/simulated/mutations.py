"""Takes one synchronising instruction at a time out of a kernel, and sees if that is noticed."""

import ctypes
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from benchmarks.gpu.simulator.decoding import Kernel, Statement
from benchmarks.gpu.simulator.launching import KernelError, Simulator
from benchmarks.gpu.simulator.opcodes import OPS, ORDERS

_WAITS = "barrier", "warp_barrier", "await_copies", "await_products"
_ORDERED = ORDERS["acquire"], ORDERS["release"]


def _sites(kernel: Kernel) -> Iterator[int]:
    """The indices of its barriers, waits, acquires and releases."""
    for pc, statement in enumerate(kernel.statements):
        if statement.operation in _WAITS or kernel.code["order"][pc] in _ORDERED:
            yield pc


def _twins(kernel: Kernel, pc: int) -> Iterator[int]:
    """Triton may put a barrier of its own next to ours, and then either would do for both."""
    if kernel.statements[pc].operation != "barrier":
        return
    for direction in -1, 1:
        other = pc + direction
        while kernel.code["op"][other] < OPS["load"]:  # those before it touch registers alone
            other += direction
        if kernel.statements[other].operation == "barrier":
            yield other


def _without(kernel: Kernel, pc: int) -> Kernel:
    """An acquire or a release still loads or stores, but orders nothing."""
    code = kernel.code.copy()
    if code["order"][pc] in _ORDERED:
        code["order"][pc] = ORDERS["relaxed"]
    else:
        code["op"][[pc, *_twins(kernel, pc)]] = OPS["nothing"]
    return replace(kernel, code=code)


@dataclass
class Site:
    kernel: Kernel
    pc: int
    is_noticed: bool = False

    @property
    def statement(self) -> Statement:
        return self.kernel.statements[self.pc]


def unnoticed(sites: Sequence[Site]) -> list[str]:
    """Kernels share their source, so a barrier may be needless in one and needed in the next."""
    needed_lines = {site.statement.source for site in sites if site.is_noticed}
    return [
        f"{site.kernel.name}: {site.statement}"
        for site in sites
        if not site.is_noticed
        and not (site.statement.operation == "barrier" and site.statement.source in needed_lines)
    ]


@dataclass
class Mutator(Simulator):
    """After each launch it repeats that, on the same inputs, without each site that was reached."""

    sites: dict[tuple[int, int], Site] = field(default_factory=dict)

    def launch(
        self, kernel: Kernel, blocks: int, threads: int, arguments: Sequence[bytes], shared: int = 0
    ) -> None:
        before = self._save()
        with self.recording() as runs:
            super().launch(kernel, blocks, threads, arguments, shared)
        after = self._save()
        for pc in filter(runs[0].executed.__getitem__, _sites(kernel)):
            site = self.sites.setdefault((id(kernel), pc), Site(kernel, pc))
            if site.is_noticed:
                continue
            self._restore(before)
            try:
                super().launch(_without(kernel, pc), blocks, threads, arguments, shared)
            except KernelError:
                site.is_noticed = True
        self._restore(after)

    def _save(self) -> dict[int, bytes]:
        regions = self.allocations.regions.values()
        return {region.address: ctypes.string_at(region.address, region.size) for region in regions}

    @staticmethod
    def _restore(saved: dict[int, bytes]) -> None:
        for address, data in saved.items():
            ctypes.memmove(address, data, len(data))
