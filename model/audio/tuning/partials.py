"""The partials that have just begun in a recording, and their votes on its tuning.

A piano's partials hold their frequency, and gather near a grid of semitones. Each one that has just
begun votes for its distance from that grid. Speech glides and noise has no lasting peaks, so they
cast few votes, which disagree; a hum never begins, and one tone is no scale.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ..decoders import Samples

STANDARD = 440.0  # A4 in Hz
RATE = 4000  # of the analysis
HOP = 256  # 64 ms
BATCH = 64  # frames that are judged together

_WINDOW = 1024
_BAND = range(32, 282)  # bins, 125 to 1,100 Hz. Higher partials are sharp, as strings are stiff
_BEFORE = 3  # frames since which a partial is new
_AFTER = 2  # frames over which its pitch is followed
_PROMINENCE = 6.0  # over the frame's median
_RISE = 2.0  # over its own level before
_RANGE = 1e-2  # under the frame's loudest
_CENTS = np.arange(-2400, 1700)  # from A4: the votes' bins
_LOWEST_TONE = -3800  # cents; just under a hum of 50 Hz

FIRST_FRAME_SECONDS = (_BEFORE * HOP + _WINDOW / 2) / RATE  # at its centre


class Partials(NamedTuple):
    """The partials that one batch of frames holds."""

    frame: NDArray[np.intp]  # within the batch
    cents: NDArray[np.floating]  # from A4
    weight: NDArray[np.floating]
    glide: NDArray[np.floating]  # by how many cents the pitch moves in a frame

    def phasors(self) -> NDArray[np.complexfloating]:
        """Each vote as a point on a circle, on which a full turn is a semitone."""
        return self.weight * np.exp(2j * np.pi * self.cents / 100)

    def within(self, glide: float) -> Partials:
        kept = self.glide < glide
        return Partials(self.frame[kept], self.cents[kept], self.weight[kept], self.glide[kept])


class Votes:
    """The votes of the partials that glide by less than `glide` cents in a frame."""

    def __init__(self, glide: float) -> None:
        self.frames = 0  # that hold a vote
        self._glide = glide
        self._by_pitch = np.zeros(len(_CENTS))
        self._begun = 0.0  # the weight of all partials, whether they vote or not

    def add(self, partials: Partials) -> None:
        voters = partials.within(self._glide)
        bins = np.searchsorted(_CENTS, voters.cents)
        self._by_pitch += np.bincount(bins, voters.weight, len(_CENTS))
        self._begun += partials.weight.sum()
        self.frames += len(np.unique(voters.frame))

    def are_notes(self, least_share: float, least_frames: int) -> bool:
        """Whether enough of the partials vote, and for more than one tone."""
        is_enough = self._by_pitch.sum() >= least_share * self._begun
        return self.frames >= least_frames and is_enough and not self._is_one_tone()

    def agreed_cents(self, least_agreement: float) -> float | None:
        """-50 to 50, if the votes' mean is at least this long on the circle."""
        resultant = self._by_pitch @ np.exp(2j * np.pi * (_CENTS - 0.5) / 100)
        if abs(resultant) < least_agreement * self._by_pitch.sum():
            return None
        return float(np.angle(resultant) * 50 / np.pi)

    def _is_one_tone(self) -> bool:
        """Whether nearly all are harmonics of one fundamental, as of a buzzer or a flat voice."""
        voted = np.flatnonzero(self._by_pitch)
        strongest = _CENTS[self._by_pitch.argmax()]
        fundamentals = strongest - 1200 * np.log2(np.arange(1, 24))
        fundamentals = fundamentals[fundamentals > _LOWEST_TONE]
        ratio = 2 ** ((_CENTS[voted] - fundamentals[:, None]) / 1200)
        is_harmonic = np.abs(ratio / np.maximum(ratio.round(), 1) - 1) < 0.006  # 10 cents
        weight = self._by_pitch[voted]
        return bool((is_harmonic @ weight).max() > 0.9 * weight.sum())


def find_partials(blocks: Iterable[Samples]) -> Iterator[Partials]:
    """For each batch of frames, from samples at RATE."""
    least = _WINDOW + (_BEFORE + _AFTER) * HOP  # for one frame, with those that it is judged by
    whole = least + (BATCH - 1) * HOP
    pending = None
    for block in blocks:
        pending = block if pending is None else np.concatenate([pending, block])
        while len(pending) >= whole:
            yield _new_partials(_spectra(pending[:whole]))
            pending = pending[BATCH * HOP :]
    if pending is not None and len(pending) >= least:
        yield _new_partials(_spectra(pending))


def _spectra(samples: Samples) -> NDArray[np.float32]:
    """Magnitudes [frames, bins], with a bin to spare on either side of the band."""
    frames = sliding_window_view(samples, _WINDOW, axis=0)[::HOP]
    bins = scipy.fft.rfft(frames * np.hanning(_WINDOW).astype(np.float32))
    return np.abs(bins[..., _BAND.start - 1 : _BAND.stop + 1]).mean(1) + np.float32(1e-12)


def _new_partials(spectra: NDArray[np.float32]) -> Partials:
    now = spectra[_BEFORE:-_AFTER]
    before = spectra[: -_BEFORE - _AFTER]
    loudest = now.max(1, keepdims=True)
    floor = np.maximum(_PROMINENCE * np.median(now, 1, keepdims=True), _RANGE * loudest)
    level = now[:, 1:-1]
    is_peak = (level > now[:, :-2]) & (level >= now[:, 2:])
    is_new = level > _RISE * before[:, 1:-1]
    frame, place = np.nonzero(is_peak & is_new & (level > floor))

    def pitch(delay: int) -> NDArray:
        """From the top of a parabola through the logarithms of three bins."""
        low, top, high = (np.log(spectra[frame + _BEFORE + delay, place + n]) for n in range(3))
        shift = (high - low) / np.maximum(2 * (2 * top - low - high), 1e-6)
        hertz = (_BAND.start + place + shift.clip(-2, 2)) * RATE / _WINDOW
        return 1200 * np.log2(hertz / STANDARD)

    first, middle, last = (pitch(delay) for delay in range(_AFTER + 1))
    # The attack blurs the first measurement, so it counts half.
    glide = np.maximum(np.abs(last - middle), np.abs(first - middle) / 2)
    weight = np.sqrt(level[frame, place] / loudest[frame, 0])
    return Partials(frame, last, weight, glide)
