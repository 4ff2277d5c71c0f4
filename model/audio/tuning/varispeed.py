"""Plays a recording at a varying speed, so that a tuning that moves comes out at standard pitch."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from ..decoders import Blocks, Samples

OVERSAMPLING = 4  # linear interpolation then errs by 1% at 8 kHz, and by far less on the notes

_LONG_AFTER = 1e6  # seconds for which the last tuning holds


class Varispeed:
    """The map between the recording's clock and the time that the network hears."""

    def __init__(self, times: NDArray[np.float64], cents: NDArray[np.float64]) -> None:
        """Each tuning holds from its time, the first of which is 0, until the next."""
        changes = np.diff(cents, prepend=np.inf) != 0
        self._recorded = np.append(times[changes], times[-1] + _LONG_AFTER)
        # A sharp stretch is played slower, and so lasts longer.
        lasting = np.diff(self._recorded) * 2 ** (cents[changes] / 1200)
        self._heard = np.append(0.0, lasting.cumsum())

    def recorded_time(self, heard: float) -> float:
        return float(np.interp(heard, self._heard, self._recorded))

    def play(self, blocks: Iterable[Samples], rate: int) -> Blocks:
        """The samples that the network hears at `rate`, from those at OVERSAMPLING times that."""
        own_rate = OVERSAMPLING * rate
        held = None  # the samples from `first` on
        first = 0
        played = 0
        for block in blocks:
            held = block if held is None else np.concatenate([held, block])
            if len(held) < 2:
                continue
            last = first + len(held) - 1
            stop = int(np.interp(last / own_rate, self._recorded, self._heard) * rate)
            heard = np.arange(played, stop) / rate
            places = np.interp(heard, self._heard, self._recorded) * own_rate - first
            yield _interpolated(held, places)
            played = max(played, stop)
            kept = held[-4 * OVERSAMPLING :]  # the next place lies among these
            first += len(held) - len(kept)
            held = kept


def _interpolated(samples: Samples, places: NDArray[np.float64]) -> Samples:
    before = places.astype(np.intp).clip(0, len(samples) - 2)
    share = (places - before).astype(np.float32)[:, None]
    return samples[before] + share * (samples[before + 1] - samples[before])
