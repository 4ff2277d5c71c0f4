"""The tuning at each time of a recording, from the votes of its partials.

Viterbi's algorithm finds the path of tunings that agrees best with the votes, less a cost for each
cent that it moves. So a lasting change is followed, to the quarter second, but not a brief one.
"""

from __future__ import annotations

from array import array
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from .partials import BATCH, HOP, RATE, Partials

_CELL = 4  # frames that share one tuning
CELL_SECONDS = _CELL * HOP / RATE

_STATES = np.arange(-50, 50, 2)  # in cents. They lie on a circle: 50 is -50 of the next semitone
_COST = 0.07  # of moving by one cent, in seconds of votes that all agree
_LAG = 256  # cells after which a choice is final
_JUMP = 20  # cents; a larger step is another instrument or tape, and a smaller one is drift
_SMOOTHING = 25  # cells
_PATH_VOTE = 0.05 * CELL_SECONDS  # so that where the votes are few, the path stands


def _on_circle(cents: NDArray) -> NDArray:
    return (cents + 50) % 100 - 50


_PHASORS = np.exp(-2j * np.pi * _STATES / 100)
_MOVES = _COST * np.abs(_on_circle(_STATES[:, None] - _STATES))  # [to, from]
# Where no votes settle it, a move comes as late as it can: just before the notes that call for it.
_RELUCTANCE_TO_STAY = 1e-6 * np.eye(len(_STATES))


class PitchCurve(NamedTuple):
    """The cells between two jumps."""

    path: NDArray[np.float64]  # in cents; it moves only as far as the votes force it to
    votes: NDArray[np.complex64]

    def cents(self) -> NDArray[np.float64]:
        """The path, made smooth and drawn to the votes around each cell."""
        smooth = uniform_filter1d(self.path, _SMOOTHING, mode="nearest")
        against_it = self.votes * np.exp(-2j * np.pi * smooth / 100)
        nearby = uniform_filter1d(against_it, _SMOOTHING, mode="constant")
        return smooth + np.angle(nearby + _PATH_VOTE) * 50 / np.pi


class Follower:
    """Takes a recording's batches in order. Of a settled cell it keeps nine bytes."""

    def __init__(self) -> None:
        self._scores = np.zeros(len(_STATES))
        self._open: list[tuple[complex, NDArray[np.intp]]] = []  # each cell's votes and links
        self._path = array("b")
        self._votes = array("f")  # real and imaginary parts
        self._seconds = 0.0  # that held votes

    def add(self, partials: Partials | None) -> None:
        """None stands for a batch that holds no notes."""
        votes = np.zeros(BATCH // _CELL, complex)
        if partials is not None:
            np.add.at(votes, partials.frame // _CELL, partials.phasors())
            # A batch has the same say however many notes it holds.
            seconds = len(votes) * CELL_SECONDS
            votes *= seconds / partials.weight.sum()
            self._seconds += seconds
        for vote in votes.tolist():
            ways = self._scores - _MOVES
            links = (ways - _RELUCTANCE_TO_STAY).argmax(1)
            self._scores = ways.max(1) + (vote * _PHASORS).real
            self._open.append((vote, links))
        if len(self._open) >= 2 * _LAG:
            self._settle(_LAG)

    def finish(self, least_agreement: float) -> list[PitchCurve]:
        """There are none if the votes follow no path."""
        self._settle(len(self._open))
        path = np.array(self._path, np.float64)
        votes = np.array(self._votes, np.float32).view(np.complex64)
        agreeing = (votes * np.exp(-2j * np.pi * path / 100)).real.sum()
        if not self._seconds or agreeing < least_agreement * self._seconds:
            return []
        jumps = np.flatnonzero(np.abs(_on_circle(np.diff(path))) > _JUMP) + 1
        paths = map(_unwound, np.split(path, jumps))
        return list(map(PitchCurve, paths, np.split(votes, jumps)))

    def _settle(self, count: int) -> None:
        state = int(self._scores.argmax())
        states = []
        for _, links in reversed(self._open):
            states.append(state)
            state = links[state]
        states.reverse()
        for (vote, _), state in zip(self._open[:count], states, strict=False):
            self._path.append(_STATES[state])
            self._votes.extend((vote.real, vote.imag))
        del self._open[:count]


def _unwound(path: NDArray[np.float64]) -> NDArray[np.float64]:
    """Free to pass a quarter tone, and on the semitone that is nearest for most of the time."""
    cents = np.unwrap(path, period=100)
    return cents - 100 * np.round(np.median(cents) / 100)
