"""The piano transcriber of Yan and Duan (ISMIR 2024), on semicrf_kernels."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from . import _moved
from .host.extras import explain_missing

if TYPE_CHECKING:
    from .network.network import Network
    from .notes.events import Event
    from .notes.performance import Performance
    from .training.dataset import SegmentDataset
    from .training.likelihood import NegativeLogLikelihood
    from .training.targets import Batch
    from .transcription.transcriber import Transcriber
    from .weights.loading import load_network, save_network

__all__ = [
    "Batch",
    "Event",
    "NegativeLogLikelihood",
    "Network",
    "Performance",
    "SegmentDataset",
    "Transcriber",
    "load_network",
    "save_network",
]

_moved.install()

_HOMES = {
    "Batch": ".training.targets",
    "Event": ".notes.events",
    "NegativeLogLikelihood": ".training.likelihood",
    "Network": ".network.network",
    "Performance": ".notes.performance",
    "SegmentDataset": ".training.dataset",
    "Transcriber": ".transcription.transcriber",
    "load_network": ".weights.loading",
    "save_network": ".weights.loading",
}


# Loaded on first use, so that `semicrf --help` does not wait for torch.
def __getattr__(name: str) -> Any:
    import importlib

    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with explain_missing():
        return getattr(importlib.import_module(_HOMES[name], __name__), name)
