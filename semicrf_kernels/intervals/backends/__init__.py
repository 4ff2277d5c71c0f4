"""The backends, and the choice among them."""

from .interface import Backend, Forward, Reverse, Viterbi
from .problem import Problem
from .selection import NAMES, load, select
from .selfcheck import Kernels

__all__ = [
    "NAMES",
    "Backend",
    "Forward",
    "Kernels",
    "Problem",
    "Reverse",
    "Viterbi",
    "load",
    "select",
]
