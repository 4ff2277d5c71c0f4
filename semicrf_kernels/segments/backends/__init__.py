"""The backends for labelled segments, as a family that the shared selection chooses from."""

from __future__ import annotations

import torch

from ...common.library import cpu_library_for
from ...common.selection import Family, choose
from ...common.triton import require_triton
from ..problem import Problem
from . import selfcheck
from .cpu import CpuBackend
from .interface import Backend, State
from .reference import ReferenceBackend

__all__ = ["FAMILY", "NAMES", "Backend", "ReferenceBackend", "State", "select"]


def _load_triton(device: torch.device) -> Backend:
    with require_triton(device):
        from .triton import TritonBackend
    return TritonBackend()


FAMILY = Family(
    loaders={
        "cpu": lambda device: CpuBackend(cpu_library_for(device)),
        "triton": _load_triton,
        "reference": lambda device: ReferenceBackend(),
    },
    preference=lambda variant: {"cpu": ("cpu",), "cuda": ("triton",)}.get(variant.device.type, ()),
    verify=lambda backend, variant, _: selfcheck.verify(backend, variant),
)
NAMES = tuple(FAMILY.loaders)


def select(problem: Problem) -> Backend:
    """The one that the user named or an error; without a name, the best that works."""
    return choose(FAMILY, problem.backend, selfcheck.Variant.of(problem))
