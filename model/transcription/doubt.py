"""Says when a transcription should not be trusted, from how many of its notes are unsure."""

from __future__ import annotations

import logging
from typing import NamedTuple

from ..notes.performance import Performance

_LEAST_UNSURE_NOTES = 5

log = logging.getLogger(__name__)


class _Rule(NamedTuple):
    sure: float  # a note's confidence
    most_unsure: float  # a share of the notes


# Chosen with benchmarks/doubt.py. Viterbi keeps only notes that are sure of their very frame.
_RULES = {"paper": _Rule(0.99, 0.17), "fast": _Rule(0.9, 0.06), "best": _Rule(0.9, 0.06)}


def count_unsure(performance: Performance, mode: str) -> int:
    sure = performance.filter(min_confidence=_RULES[mode].sure)
    return len(performance.notes) - len(sure.notes)


def is_doubtful(performance: Performance, mode: str) -> bool:
    unsure = count_unsure(performance, mode)
    most = _RULES[mode].most_unsure * len(performance.notes)
    return unsure >= _LEAST_UNSURE_NOTES and unsure > most


def warn_if_doubtful(performance: Performance, mode: str, name: str, seconds: float) -> None:
    if not performance.notes:
        log.warning(
            "%s: no notes were found in its %.3g s; it may be silent, too short or no piano",
            name,
            seconds,
        )
    elif is_doubtful(performance, mode):
        sure = _RULES[mode].sure
        log.warning(
            "%s",
            f"{name}: the result is doubtful, as {count_unsure(performance, mode)} of its "
            f"{len(performance.notes)} notes have a confidence under {sure:g}. Other instruments, "
            f"a voice or heavy compression cause this. Try --min-confidence {sure:g} to leave "
            "those notes out, or a cleaner recording of the piano alone",
        )
