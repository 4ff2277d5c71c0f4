"""Fused semi-CRF layers for PyTorch: over sets of intervals, and over labelled segments."""

from . import _moved
from .intervals import InnerProductScorer, Intervals, Marginals, SemiCRF
from .segments import CRF, SegmentCRF, SegmentHead, SegmentMarginals, Segments
from .transkun.compat import NeuralSemiCRFInterval, forward_backward
from .transkun.patch import patch_transkun, unpatch_transkun

__all__ = [
    "CRF",
    "InnerProductScorer",
    "Intervals",
    "Marginals",
    "NeuralSemiCRFInterval",
    "SegmentCRF",
    "SegmentHead",
    "SegmentMarginals",
    "Segments",
    "SemiCRF",
    "forward_backward",
    "patch_transkun",
    "unpatch_transkun",
]

_moved.install()
