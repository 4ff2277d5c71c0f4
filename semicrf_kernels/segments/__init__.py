"""Labelled segments that tile a sequence, with transition scores between the labels."""

from . import earlier_operators
from .distribution import SegmentCRF, SegmentMarginals
from .head import SegmentHead
from .linear_chain import CRF
from .sets import Segments

__all__ = ["CRF", "SegmentCRF", "SegmentHead", "SegmentMarginals", "Segments"]

earlier_operators.register()
