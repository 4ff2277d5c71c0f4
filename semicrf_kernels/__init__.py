"""A fused semi-CRF layer over sets of non-overlapping intervals, for PyTorch."""

from .compat import NeuralSemiCRFInterval, forward_backward
from .distribution import Marginals, SemiCRF
from .intervals import Intervals
from .patch import patch_transkun, unpatch_transkun
from .scorer import InnerProductScorer
from .segments import SegmentCRF, SegmentMarginals, Segments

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
