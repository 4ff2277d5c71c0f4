"""The backends for sets of intervals, and which of them suits a source."""

from __future__ import annotations

from collections.abc import Callable

import torch

from ...common.selection import Family, choose
from . import cpu, cuda, selfcheck, triton
from .interface import Backend
from .problem import Problem
from .reference import ReferenceBackend
from .selfcheck import Kernels, Variant

LOADERS: dict[str, Callable[[torch.device], Backend]] = {
    "cpu": cpu.load,
    "triton": triton.load,
    "cuda": cuda.load,
    "reference": lambda device: ReferenceBackend(),
}
NAMES = tuple(LOADERS)


def load(name: str, device: torch.device) -> Backend:
    """The named backend, unchecked. Raises UnavailableError with the reason."""
    return LOADERS[name](device)


def preference(variant: Variant) -> tuple[str, ...]:
    """The kernels to try, best first: Triton where tensor cores pay, and CUDA C++ elsewhere."""
    if variant.device.type != "cuda":
        return ("cpu",) if variant.device.type == "cpu" else ()
    capability = torch.cuda.get_device_capability(variant.device)
    # True float32 takes three TF32 products, which beat one plain one on data-centre cards alone.
    is_fast_enough = capability == (8, 0) or capability[0] in (9, 10)
    is_rounded = variant.dtype.itemsize == 2 or variant.tf32
    pays = is_rounded or (variant.dtype == torch.float32 and is_fast_enough)
    has_use = pays and variant.features and capability >= (8, 0)
    return ("triton", "cuda") if has_use else ("cuda", "triton")


FAMILY = Family(
    loaders=LOADERS,
    preference=preference,
    verify=lambda backend, variant, kernels: selfcheck.verify(backend, variant, [kernels]),
)


def select(name: str | None, problem: Problem, kernels: Kernels = "sums") -> Backend:
    """The named backend or an error; without a name, the best that works."""
    return choose(FAMILY, name, Variant.of(problem), kernels)
