"""Fused semi-CRF layers for PyTorch: over sets of intervals, and over labelled segments."""

from . import _moved
from .intervals import InnerProductScorer, Intervals, Marginals, SemiCRF
from .segments import SegmentCRF, SegmentMarginals, Segments
from .transkun.compat import NeuralSemiCRFInterval, forward_backward
from .transkun.patch import patch_transkun, unpatch_transkun

__all__ = [
    "InnerProductScorer",
    "Intervals",
    "Marginals",
    "NeuralSemiCRFInterval",
    "SegmentCRF",
    "SegmentMarginals",
    "Segments",
    "SemiCRF",
    "forward_backward",
    "patch_transkun",
    "unpatch_transkun",
]

_moved.install()
