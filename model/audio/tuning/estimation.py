"""How far a recording is from A4 = 440 Hz, and whether to correct that."""

from __future__ import annotations

import logging
import math
import numbers

import numpy as np

from ..recording import Recording
from .drift import CELL_SECONDS, Follower, PitchCurve
from .partials import FIRST_FRAME_SECONDS, RATE, STANDARD, Votes, find_partials
from .varispeed import Varispeed

# The range of A4, in Hz.
LOWEST = 220.0
HIGHEST = 880.0

# In cents.
_TOLERATED = 20.0  # the network copes with this much by itself
_AMBIGUOUS = 45.0
_STEADY_SPREAD = 12.0  # passages differ this much because of the strings that they use

# A steady partial is a piano's. One that is only held may be a piano's on a tape that wavers.
_STEADY_GLIDE = 4.0
_STEADY_SHARE = 0.18
_STEADY_AGREEMENT = 0.6
_HELD_GLIDE = 15.0
_HELD_SHARE = 0.62  # in speech it is up to 0.56, and in most piano music 0.75 or more
_HELD_AGREEMENT = 0.4
_FEW_FRAMES = 6
_MANY_FRAMES = 30

log = logging.getLogger(__name__)


def check_tuning(tuning: object) -> None:
    is_number = isinstance(tuning, numbers.Real) and LOWEST <= float(tuning) <= HIGHEST
    if not is_number and not (isinstance(tuning, str) and tuning == "auto"):
        raise ValueError(
            f"tuning is {tuning!r}; expected 'auto', or A4 from {LOWEST:g} to {HIGHEST:g} Hz"
        )


def choose_tuning(recording: Recording) -> float | Varispeed:
    """The A4 to correct from, in Hz, or the way to follow it. 440 unless it is clearly off.

    One line says what is corrected, or that the sound is pitched but has no tuning.
    """
    steady = Votes(_STEADY_GLIDE)
    held = Votes(_HELD_GLIDE)
    follower = Follower()
    for partials in find_partials(recording.stream(RATE)):
        own = Votes(_HELD_GLIDE)
        for votes in steady, held, own:
            votes.add(partials)
        has_notes = own.are_notes(_HELD_SHARE, _FEW_FRAMES)
        follower.add(partials.within(_HELD_GLIDE) if has_notes else None)
    is_pitched = held.are_notes(_HELD_SHARE, _MANY_FRAMES)
    cents = _steady_cents(steady)
    if cents is None and is_pitched:
        cents = held.agreed_cents(_HELD_AGREEMENT)
    correction = cents if cents is not None and abs(cents) > _TOLERATED else 0.0
    curves = follower.finish(_HELD_AGREEMENT)
    if curves and _needs_following(curves, cents):
        return _follow(recording.name, curves)
    if correction:
        _report_correction(recording.name, correction)
    elif cents is None and is_pitched and not curves:
        log.warning(
            "%s: the sound is pitched, but no tuning could be settled, so it is taken as "
            "A4 = 440 Hz; if notes are missing or wrong, give the tuning with --tuning",
            recording.name,
        )
    return _hertz(correction)


def _steady_cents(steady: Votes) -> float | None:
    if not steady.are_notes(_STEADY_SHARE, _FEW_FRAMES):
        return None
    return steady.agreed_cents(_STEADY_AGREEMENT)


def _needs_following(curves: list[PitchCurve], overall: float | None) -> bool:
    """Whether some of the recording is out of tune, and one correction will not do."""
    path = np.concatenate([curve.path for curve in curves])
    is_constant = overall is not None and np.ptp(path) <= _STEADY_SPREAD
    return not is_constant and np.abs(path).max() > _TOLERATED


def _follow(name: str, curves: list[PitchCurve]) -> Varispeed:
    cents = np.concatenate([curve.cents() for curve in curves])
    lowest = cents.min()
    highest = cents.max()
    message = (
        f"{name}: followed a tuning that lies between A4 = {_hertz(lowest):.1f} and "
        f"{_hertz(highest):.1f} Hz ({lowest:+.0f} to {highest:+.0f} cents)"
    )
    if any(np.abs(curve.path).max() >= _AMBIGUOUS for curve in curves):
        message += (
            ". Around a quarter tone the direction is ambiguous: if a part comes out a semitone "
            "off, transcribe it alone with --start, --end and --tuning"
        )
    log.warning("%s", message)
    # A vote comes about a cell after its note is struck.
    times = FIRST_FRAME_SECONDS + CELL_SECONDS * (np.arange(len(cents)) - 1)
    times[0] = 0
    return Varispeed(times, cents)


def _report_correction(name: str, cents: float) -> None:
    message = f"{name}: corrected for a tuning of A4 = {_hertz(cents):.1f} Hz ({cents:+.0f} cents)"
    if abs(cents) >= _AMBIGUOUS:
        other = _hertz(cents - math.copysign(100, cents))
        message += (
            ". So near a quarter tone the direction is ambiguous: if every note is a semitone "
            f"too {'low' if cents > 0 else 'high'}, give the tuning as {other:.1f}"
        )
    log.warning("%s", message)


def _hertz(cents: float) -> float:
    return STANDARD * 2 ** (cents / 1200)
