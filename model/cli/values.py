"""Parsers of the flags' values, whose errors say what was expected."""

from __future__ import annotations

import math
import re
from argparse import ArgumentTypeError
from collections.abc import Callable
from pathlib import Path

_CLOCK_TIME = re.compile(r"(?:(\d+):(?=[0-5]?\d:))?(\d+):([0-5]\d(?:\.\d*)?)")


def between(
    kind: type, low: float, high: float = math.inf, alternative: str = ""
) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not (low <= value <= high and math.isfinite(value)):
            noun = "a whole number" if kind is int else "a number"
            limits = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
            raise ArgumentTypeError(f"expected {alternative}{noun} {limits}, not {text!r}")
        return value

    return parse


def tuning(text: str) -> str | float:
    return text if text == "auto" else between(float, 220, 880, "auto, or ")(text)


def time(text: str) -> float:
    """In seconds, from 90, 1:30 or 0:01:30."""
    found = _CLOCK_TIME.fullmatch(text.strip())
    if found is None:
        return between(float, 0, alternative="a time such as 1:30, or ")(text)
    hours, minutes, seconds = map(float, found.groups("0"))
    return 3600 * hours + 60 * minutes + seconds


def named_path(text: str) -> Path:
    if text == "-":
        raise ArgumentTypeError("this cannot be a standard stream; give a name")
    return Path(text)
