"""Labelled segments that tile a sequence, with transition scores between the labels."""

from .distribution import SegmentCRF, SegmentMarginals
from .sets import Segments

__all__ = ["SegmentCRF", "SegmentMarginals", "Segments"]
