"""Sets of non-overlapping intervals on many tracks, and the semi-CRF over them."""

from .distribution import Marginals, SemiCRF
from .scorer import InnerProductScorer
from .sets import Intervals

__all__ = ["InnerProductScorer", "Intervals", "Marginals", "SemiCRF"]
