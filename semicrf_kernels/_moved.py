"""Keeps the module paths that released programs import, and that stored objects name."""

from __future__ import annotations

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

import torch

from .intervals import Intervals, Marginals, SemiCRF
from .segments import Segments
from .transkun.compat import NeuralSemiCRFInterval

NEW_PATHS = {
    "semicrf_kernels.compat": "semicrf_kernels.transkun.compat",
    "semicrf_kernels.distribution": "semicrf_kernels.intervals.distribution",
    "semicrf_kernels.ops": "semicrf_kernels.intervals.ops",
    "semicrf_kernels.scorer": "semicrf_kernels.intervals.scorer",
    "semicrf_kernels.segments.tilings": "semicrf_kernels.segments.sets",
}

# `torch.load(weights_only=True)` imports nothing, and looks a class up by its stored name.
_OLD_NAMES = [
    (Intervals, "semicrf_kernels.intervals.Intervals"),
    (Marginals, "semicrf_kernels.distribution.Marginals"),
    (NeuralSemiCRFInterval, "semicrf_kernels.compat.NeuralSemiCRFInterval"),
    (Segments, "semicrf_kernels.segments.tilings.Segments"),
    (SemiCRF, "semicrf_kernels.distribution.SemiCRF"),
]


class _OldPaths(MetaPathFinder, Loader):
    """Answers the import of an old path with the module at the new one."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in NEW_PATHS else None

    def exec_module(self, placeholder: ModuleType) -> None:
        old_path = placeholder.__name__
        sys.modules[old_path] = importlib.import_module(NEW_PATHS[old_path])


def install() -> None:
    sys.meta_path.append(_OldPaths())
    torch.serialization.add_safe_globals(list(_OLD_NAMES))
