"""The stream of training segments.

Segment n depends on the seed and on n alone. That makes a run the same whether it is resumed or
not, and however many processes and loader workers share it.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch.utils.data import Dataset

from ..audio.decoders import Samples
from ..audio.recording import open_recording
from ..network.config import NetworkConfig
from .labels import Labelled
from .targets import Example, segment_targets

Augment = Callable[[Samples, np.random.Generator], Samples]
_RATE_STEP = 10  # Hz; a span is read from where two rates share a sample, so not long before


class SegmentStream(Dataset[Example]):
    """Each epoch visits, in a new order, every point of a grid with `step_seconds` between points.

    A segment is centred near its point, so it may hang over either end of the recording. Half of
    the segments are played up to `cents` sharp or flat, as a tape would be, and their labels too.
    Without `pedals_are_labelled`, a recording that has no pedal says nothing of the pedals.
    """

    def __init__(
        self,
        pieces: list[Labelled],
        config: NetworkConfig,
        seed: int,
        augment: Augment | None = None,
        cents: float = 0.0,
        pedals_are_labelled: bool = True,
    ) -> None:
        self._labels_pedals = [pedals_are_labelled or piece.has_pedals for piece in pieces]
        self._cents = cents
        self._pieces = pieces
        self._config = config
        self._seed = seed
        self._augment = augment
        points = [math.ceil(piece.seconds / config.step_seconds) for piece in pieces]
        self._firsts = np.cumsum([0, *points])
        self.per_epoch = int(self._firsts[-1])
        self._epoch = -1
        self._order = np.zeros(0, np.int64)

    def __getitem__(self, number: int) -> Example:
        epoch, place = divmod(number, self.per_epoch)
        if epoch != self._epoch:
            order = np.random.default_rng([self._seed, 0, epoch]).permutation(self.per_epoch)
            self._epoch = epoch
            self._order = order
        return self.near(int(self._order[place]), np.random.default_rng([self._seed, 1, number]))

    def near(self, point: int, rng: np.random.Generator) -> Example:
        """A segment for a point of the grid, of which there are `per_epoch`."""
        index = int(np.searchsorted(self._firsts, point, "right")) - 1
        piece = self._pieces[index]
        config = self._config
        centre = (point - self._firsts[index] + rng.uniform()) * config.step_seconds
        rate = config.sample_rate
        count = math.ceil(config.segment_seconds * rate)
        if self._cents and rng.random() < 0.5:
            rate = _RATE_STEP * round(
                rate / _RATE_STEP * 2 ** (rng.uniform(-1, 1) * self._cents / 1200)
            )
        stretch = rate / config.sample_rate
        start = round(centre * rate) - count // 2
        with open_recording(piece.audio) as recording:
            samples = recording.span(start, count, rate)
        if self._augment is not None:
            samples = self._augment(samples, rng)
        events = piece.events * [stretch, stretch, 1, 1]
        targets = segment_targets(
            events, start / config.sample_rate, count / config.sample_rate, config
        )
        return Example(
            torch.from_numpy(samples.T.copy()),
            *targets,
            seed=int(rng.integers(2**62)),
            tracks=len(config.event_set),
            labels_pedals=self._labels_pedals[index],
        )


Segments = SegmentStream  # the name that released programs import
