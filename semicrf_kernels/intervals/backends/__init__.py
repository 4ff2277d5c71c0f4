"""The backends, and the choice among them."""

from .interface import Backend, Best, Forward, Reverse, UnavailableError
from .problem import Problem
from .selection import NAMES, load, select
from .selfcheck import Part
from .triton import allows_tf32

__all__ = [
    "NAMES",
    "Backend",
    "Best",
    "Forward",
    "Part",
    "Problem",
    "Reverse",
    "UnavailableError",
    "allows_tf32",
    "load",
    "select",
]
