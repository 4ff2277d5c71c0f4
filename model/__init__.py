"""The piano transcriber of Yan and Duan (ISMIR 2024), on semicrf_kernels."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from . import _moved
from .host.extras import explain_missing

if TYPE_CHECKING:
    from .notes.events import Event
    from .notes.performance import Performance
    from .transcription.transcriber import Transcriber

__all__ = ["Event", "Performance", "Transcriber"]

_moved.install()

_HOMES = {
    "Event": ".notes.events",
    "Performance": ".notes.performance",
    "Transcriber": ".transcription.transcriber",
}


# Loaded on first use, so that `semicrf --help` does not wait for torch.
def __getattr__(name: str) -> Any:
    import importlib

    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with explain_missing():
        return getattr(importlib.import_module(_HOMES[name], __name__), name)
