"""Events from per-frame probabilities, chosen to be right within the usual tolerances.

An onset is taken where one is likely enough within the tolerance, though no single frame may be
sure. A pedal goes down slowly, so it also gets one where it becomes likely to be down. From there
on, the probability that the track is still active is the survival function of that event's offset.
The frames at which it passes evenly spaced levels are equally likely offsets, and the offset chosen
is the one within the tolerance of most of them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

TOLERANCE = 0.05  # mir_eval's, in seconds
OFFSET_SHARE = 0.2  # mir_eval's tolerance for an offset, as a share of the duration
_LIKELY = 0.5
_EDGE = 4  # the power by which an offset's worth falls off around the tolerance
_LEVELS = (np.arange(32, 0, -1) - 0.5) / 32

Frames = NDArray[np.float32]  # [2, tracks, frames]: an event starts; the next step is covered


@dataclass(eq=False)
class Pick:
    """Times are in frames."""

    track: int
    onset: int
    chance: float  # of an onset within the tolerance
    mass: float  # the probability that the levels are shares of
    offsets: list[int] = field(default_factory=list)  # one for each level that has been passed

    @property
    def has_ended(self) -> bool:
        return len(self.offsets) == len(_LEVELS)

    def follow(self, active: NDArray[np.float32], first: int) -> None:
        levels = self.mass * _LEVELS[len(self.offsets) :]
        passed = np.searchsorted(-np.minimum.accumulate(active), -levels, "right")
        self.offsets += (first + passed[passed < len(active)]).tolist()

    def end_by(self, frame: int) -> None:
        self.offsets += [frame] * (len(_LEVELS) - len(self.offsets))

    def best_offset(self, least_tolerance: float) -> int:
        if self.offsets[0] == self.offsets[-1]:
            return self.offsets[0]
        offsets = np.array(self.offsets)
        choices = np.unique((offsets + offsets[:, None]) // 2)
        tolerance = np.maximum(OFFSET_SHARE * (offsets - self.onset), least_tolerance)
        misses = np.abs(choices[:, None] - offsets) / tolerance
        return int(choices[(1 / (1 + misses**_EDGE)).sum(1).argmax()])


class Picker:
    """Takes a recording's frames in order, in pieces of any length."""

    def __init__(self, pitches: Sequence[int], radius: int) -> None:
        """`radius`, at least 1, is the onset's tolerance in frames. The picker lags by as many."""
        self._radius = radius
        self._is_pedal = np.array(pitches) < 0
        self._kept = np.zeros((2, len(pitches), radius), np.float32)
        self.frame = 0  # the first that has not been looked at
        self.sounding: dict[int, Pick] = {}  # by track

    def add(self, frames: Frames, is_last: bool = False) -> list[Pick]:
        """The events that have ended, in order within each track."""
        radius = self._radius
        after = np.zeros((*frames.shape[:2], radius * is_last), np.float32)
        frames = np.concatenate([self._kept, frames, after], 2)
        count = max(frames.shape[2] - 2 * radius, 0)
        ended = []
        if count:
            windows, active = sliding_window_view(frames, 2 * radius + 1, axis=2)
            rises = (active[..., radius - 1] <= _LIKELY) & (active[..., radius] > _LIKELY)
            is_likely = windows.sum(2) > _LIKELY
            is_peak = windows.argmax(2) == radius
            is_onset = np.where(is_likely, is_peak, rises & self._is_pedal[:, None])
            for track, own in enumerate(is_onset):
                ended += self._scan(track, own, windows[track], frames[1, track, radius:])
        self._kept = frames[:, :, count:]
        self.frame = self.frame + count
        while is_last and self.sounding:
            ended.append(self.sounding.popitem()[1])
            ended[-1].end_by(self.frame - 1)
        return ended

    def _scan(self, track: int, is_onset: NDArray, windows: NDArray, active: NDArray) -> list[Pick]:
        picks = [self.sounding.pop(track)] if track in self.sounding else []
        position = 0
        for onset in np.flatnonzero(is_onset).tolist():
            if picks:
                picks[-1].follow(active[position:onset], self.frame + position)
                picks[-1].end_by(self.frame + onset)
            window = windows[onset]
            radius = self._radius
            # An event that may start a little later has not ended.
            active[onset : onset + radius] += window[:radius:-1].cumsum()[::-1]
            chance = min(float(window.sum()), 1.0)
            mass = min(max(chance, float(active[onset])), 1.0) if chance > _LIKELY else 1.0
            picks.append(Pick(track, self.frame + onset, chance, mass))
            position = onset
        if picks:
            picks[-1].follow(active[position : len(is_onset)], self.frame + position)
            if not picks[-1].has_ended:
                self.sounding[track] = picks.pop()
        return picks
