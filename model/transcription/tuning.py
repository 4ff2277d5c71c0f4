"""How far a recording is from A4 = 440 Hz.

A piano's partials hold their frequency, and gather near a grid of semitones. Each partial that
has just begun and is steady votes for its distance from that grid. Speech glides and noise has no
steady peaks, so they cast few votes, which disagree; a hum never begins, and one tone is no scale.
"""

from __future__ import annotations

import logging
import math
import numbers
from collections.abc import Iterable, Iterator

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ..io.audio import Recording
from ..io.decoders import Samples

STANDARD, LOWEST, HIGHEST = 440.0, 220.0, 880.0  # A4 in Hz

_TOLERATED, _AMBIGUOUS = 20.0, 45.0  # cents; the network copes with the first by itself
_RATE, _WINDOW, _HOP = 4000, 1024, 256  # of the analysis: 256 ms, every 64 ms
_BAND = range(32, 282)  # bins, 125 to 1,100 Hz. Higher partials are sharp, as strings are stiff
_BEFORE, _AFTER = 3, 2  # frames: a partial is new since the one, and steady until the other
_PROMINENCE, _RISE, _RANGE = 6.0, 2.0, 1e-2  # over the median, over before, under the loudest
_DRIFT = 4.0  # cents
_CENTS = np.arange(-2400, 1700)  # from A4: the votes' bins
_LOWEST_TONE = -3800  # cents; just under a hum of 50 Hz
_LEAST_FRAMES, _LEAST_AGREEMENT, _LEAST_STEADY = 6, 0.6, 0.18
_BATCH = 256  # frames

log = logging.getLogger(__name__)


def check_tuning(tuning: object) -> None:
    is_number = isinstance(tuning, numbers.Real) and LOWEST <= float(tuning) <= HIGHEST
    if not is_number and not (isinstance(tuning, str) and tuning == "auto"):
        raise ValueError(
            f"tuning is {tuning!r}; expected 'auto', or A4 from {LOWEST:g} to {HIGHEST:g} Hz"
        )


def choose_tuning(recording: Recording) -> float:
    """The A4 to correct from, in Hz: 440 unless the recording is clearly off. Says so if it is."""
    cents = estimate_cents(recording.stream(_RATE))
    if cents is None or abs(cents) <= _TOLERATED:
        return STANDARD
    found, other = (STANDARD * 2 ** (c / 1200) for c in (cents, cents - math.copysign(100, cents)))
    message = (
        f"{recording.name}: corrected for a tuning of A4 = {found:.1f} Hz ({cents:+.0f} cents)"
    )
    if abs(cents) < _AMBIGUOUS:
        log.warning("%s", message)
    else:
        log.warning(
            "%s. So near a quarter tone the direction is ambiguous: if every note is a semitone "
            "too %s, give the tuning as %.1f",
            *(message, "low" if cents > 0 else "high", other),
        )
    return found


def estimate_cents(blocks: Iterable[Samples]) -> float | None:
    """-50 to 50, from samples at 4 kHz; None unless they hold notes that agree on a tuning."""
    votes, begun, frames = np.zeros(len(_CENTS)), 0.0, 0
    for spectra in _spectra(blocks):
        frame, cents, weight, steady = _new_partials(spectra)
        votes += np.bincount(np.searchsorted(_CENTS, cents[steady]), weight[steady], len(votes))
        begun += weight.sum()
        frames += len(np.unique(frame[steady]))
    total = votes.sum()
    resultant = votes @ np.exp(2j * np.pi * (_CENTS - 0.5) / 100)  # a full turn is a semitone
    if frames < _LEAST_FRAMES or total < _LEAST_STEADY * begun:
        return None
    if abs(resultant) < _LEAST_AGREEMENT * total or _is_one_tone(votes):
        return None
    return float(np.angle(resultant) * 50 / np.pi)


def _is_one_tone(votes: NDArray) -> bool:
    """Whether nearly all votes are harmonics of one fundamental, as of a buzzer or a flat voice."""
    voted = np.argsort(-votes)[: np.count_nonzero(votes)]
    cents, weight = _CENTS[voted], votes[voted]
    fundamentals = cents[0] - 1200 * np.log2(np.arange(1, 24))[:, None]
    ratio = 2 ** ((cents - fundamentals[fundamentals[:, 0] > _LOWEST_TONE]) / 1200)
    is_harmonic = np.abs(ratio / np.maximum(ratio.round(), 1) - 1) < 0.006  # 10 cents
    return bool((is_harmonic @ weight).max() > 0.9 * weight.sum())


def _spectra(blocks: Iterable[Samples]) -> Iterator[NDArray[np.float32]]:
    """Batches of magnitudes [frames, bins]. Each repeats the frames that its ends are judged by."""
    window = np.hanning(_WINDOW).astype(np.float32)
    least = _WINDOW + (_BEFORE + _AFTER) * _HOP

    def spectra(samples: Samples) -> NDArray[np.float32]:
        frames = sliding_window_view(samples, _WINDOW, axis=0)[::_HOP]
        bins = scipy.fft.rfft(frames * window)[..., _BAND.start - 1 : _BAND.stop + 1]
        return np.abs(bins).mean(1) + np.float32(1e-12)

    pending, count = [], 0
    for block in blocks:
        pending.append(block)
        if (count := count + len(block)) >= least + _BATCH * _HOP:
            samples = np.concatenate(pending)
            yield (batch := spectra(samples))
            pending = [samples[(len(batch) - _BEFORE - _AFTER) * _HOP :]]
            count = len(pending[0])
    if count >= least:
        yield spectra(np.concatenate(pending))


def _new_partials(spectra: NDArray[np.float32]) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Each one's frame, pitch in cents from A4, weight, and whether it is steady."""
    now, before = spectra[_BEFORE:-_AFTER], spectra[: -_BEFORE - _AFTER]
    loudest = now.max(1, keepdims=True)
    floor = np.maximum(_PROMINENCE * np.median(now, 1, keepdims=True), _RANGE * loudest)
    level = now[:, 1:-1]
    is_peak = (level > now[:, :-2]) & (level >= now[:, 2:])
    frame, place = np.nonzero(is_peak & (level > floor) & (level > _RISE * before[:, 1:-1]))

    def pitch(delay: int) -> NDArray:
        """From the top of a parabola through the logarithms of three bins."""
        low, top, high = (np.log(spectra[frame + _BEFORE + delay, place + n]) for n in range(3))
        shift = (high - low) / np.maximum(2 * (2 * top - low - high), 1e-6)
        return 1200 * np.log2(
            (_BAND.start + place + shift.clip(-2, 2)) * _RATE / _WINDOW / STANDARD
        )

    first, middle, last = (pitch(delay) for delay in range(_AFTER + 1))
    steady = (np.abs(last - middle) < _DRIFT) & (np.abs(first - middle) < 2 * _DRIFT)
    return frame, last, np.sqrt(level[frame, place] / loudest[frame, 0]), steady
