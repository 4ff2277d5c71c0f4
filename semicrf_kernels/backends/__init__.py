"""The backends, and the choice among them."""

from .interface import Backend, Forward, Problem, UnavailableError, without_autocast
from .selection import NAMES, load, select

__all__ = [
    "NAMES",
    "Backend",
    "Forward",
    "Problem",
    "UnavailableError",
    "load",
    "select",
    "without_autocast",
]
