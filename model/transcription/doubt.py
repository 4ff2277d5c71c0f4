"""Says when a transcription should not be trusted."""

from __future__ import annotations

import logging

from ..io.performance import Performance

SURE = 0.9  # a note's confidence
_MOST_UNSURE_SHARE = 0.085
_LEAST_UNSURE_NOTES = 5

log = logging.getLogger(__name__)


def count_unsure(performance: Performance) -> int:
    return len(performance.notes) - len(performance.filter(min_confidence=SURE).notes)


def is_doubtful(performance: Performance) -> bool:
    unsure = count_unsure(performance)
    return unsure >= _LEAST_UNSURE_NOTES and unsure > _MOST_UNSURE_SHARE * len(performance.notes)


def warn_if_doubtful(performance: Performance, name: str, seconds: float) -> None:
    if not performance.notes:
        log.warning(
            "%s: no notes were found in its %.3g s; it may be silent, too short or no piano",
            *(name, seconds),
        )
    elif is_doubtful(performance):
        log.warning(
            "%s: the result is doubtful, as %d of its %d notes have a confidence under %g. "
            "Other instruments, a voice or heavy compression cause this. Try --min-confidence %g "
            "to leave those notes out, or a cleaner recording of the piano alone",
            *(name, count_unsure(performance), len(performance.notes), SURE, SURE),
        )
