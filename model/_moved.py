"""Keeps the module paths that released programs import, and that stored objects name."""

from __future__ import annotations

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, cast

NEW_PATHS = {
    "semicrf_model.io.audio": "semicrf_model.audio.recording",
    "semicrf_model.io.events": "semicrf_model.notes.events",
    "semicrf_model.io.performance": "semicrf_model.notes.performance",
    "semicrf_model.io.weights": "semicrf_model.weights.loading",
    "semicrf_model.memory": "semicrf_model.host.memory",
    "semicrf_model.network.frugal": "semicrf_model.network.recompute",
}
_OLD_PACKAGE = "semicrf_model.io"  # an empty package, which only holds old paths


class _OldPaths:
    """A finder and loader that answers the import of an old path with the module at the new one.

    It has no base from `importlib.abc`, whose import would slow `semicrf --help`.
    """

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if name != _OLD_PACKAGE and name not in NEW_PATHS:
            return None
        return ModuleSpec(name, cast(Any, self), is_package=name == _OLD_PACKAGE)

    def create_module(self, spec: ModuleSpec) -> None:
        return None  # Python's usual empty module

    def exec_module(self, placeholder: ModuleType) -> None:
        old_path = placeholder.__name__
        if old_path in NEW_PATHS:
            sys.modules[old_path] = importlib.import_module(NEW_PATHS[old_path])


def install() -> None:
    # First, since the other finders would take what an earlier install has left of `io`.
    sys.meta_path.insert(0, _OldPaths())
