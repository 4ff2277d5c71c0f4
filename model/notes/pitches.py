"""A column of measured pitches, which may be note numbers with a fraction or frequencies."""

from __future__ import annotations

import math
import statistics
from pathlib import Path

_HIGHEST = 127
# The mean distance from the nearest semitone is 0.25 for numbers that have nothing to do with them.
_IN_TUNE = 0.17
_CLEARLY_BETTER = 0.05


def note_number(hertz: float) -> float:
    return 69 + 12 * math.log2(hertz / 440)


def as_note_numbers(path: Path, values: list[float], unit: str) -> list[float]:
    """Rounded to semitones. `unit` is "hertz", "midi", or "pitch" if the file does not say.

    A few fractions among whole numbers are mistakes, and stay as they are.

    Raises:
        ValueError: the values could be either.
    """
    notes = [value for value in values if value > 0]
    if unit == "pitch":
        unit = _unit_of(path, notes) if len(notes) == len(values) else "midi"
    if unit == "hertz":
        return [float(round(note_number(value))) if value > 0 else value for value in values]
    are_measured = 2 * sum(not value.is_integer() for value in notes) > len(notes)
    return [float(round(value)) for value in values] if are_measured else values


def _distances(numbers: list[float]) -> list[float]:
    return [abs(number - round(number)) for number in numbers]


def _unit_of(path: Path, values: list[float]) -> str:
    strange = sum(value > _HIGHEST or not value.is_integer() for value in values)
    if not strange:
        return "midi"
    as_hertz = _distances([note_number(value) for value in values])
    if max(as_hertz) < 0.1:
        return "hertz"
    if 2 * strange <= len(values):
        return "midi"
    if max(values) > _HIGHEST:
        return "hertz"
    misfits = {"midi": statistics.fmean(_distances(values)), "hertz": statistics.fmean(as_hertz)}
    unit, other = sorted(misfits, key=misfits.__getitem__)
    if misfits[unit] < min(_IN_TUNE, misfits[other] - _CLEARLY_BETTER):
        return unit
    raise ValueError(
        f"{path}: pitches such as {values[0]:g} could be note numbers or hertz. Give the table a "
        "header that calls their column midi or frequency"
    )
