"""From labels in seconds to a segment's intervals and attributes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from semicrf_kernels import Intervals
from semicrf_kernels.layers import send

from ..network.attributes import Attributes
from ..network.config import TRACK_PITCHES, NetworkConfig
from ..network.tracks import event_device

_TRACK = {pitch: track for track, pitch in enumerate(TRACK_PITCHES)}


class Example(NamedTuple):
    audio: Tensor  # [channels, samples]
    intervals: Tensor  # [events, 3]: track, onset, offset; sorted
    attributes: Attributes
    seed: int  # for its dropout


class Batch(NamedTuple):
    audio: list[Tensor]
    intervals: Intervals
    attributes: Attributes
    seeds: list[int]
    counts: list[int]  # events per segment

    @classmethod
    def of(cls, examples: list[Example]) -> Batch:
        count = len(TRACK_PITCHES)
        rows = [e.intervals + torch.tensor([n * count, 0, 0]) for n, e in enumerate(examples)]
        track, onset, offset = torch.cat(rows).T.contiguous()  # or a GPU's copy would wait
        return cls(
            [example.audio for example in examples],
            Intervals(track, onset, offset, len(examples) * count),
            Attributes(*map(torch.cat, zip(*(e.attributes for e in examples), strict=True))),
            [example.seed for example in examples],
            [len(example.intervals) for example in examples],
        )

    def to(self, device: torch.device) -> Batch:
        return self._replace(
            audio=[send(audio, device) for audio in self.audio],
            intervals=self.intervals.to(event_device(device), non_blocking=True),
            attributes=Attributes(*(send(x, event_device(device)) for x in self.attributes)),
        )


def segment_targets(
    events: NDArray[np.float64], start: float, seconds: float, config: NetworkConfig
) -> tuple[Tensor, Attributes]:
    """The part of `events`, rows of (onset, offset, pitch, velocity), in one segment.

    Events that cross an edge are cut there, or left out without `incomplete_events`.
    """
    events = events[(events[:, 1] > start) & (events[:, 0] < start + seconds)]
    times = events[:, :2] - start
    present = np.stack([times[:, 0] >= 0, times[:, 1] <= seconds], 1)
    if not config.incomplete_events:
        whole = present.all(1)
        events = events[whole]
        times = times[whole]
        present = present[whole]
    track = np.array([_TRACK[pitch] for pitch in events[:, 2]], np.int64)
    order = np.lexsort((times[:, 0], track))
    exact = times[order].clip(0, seconds) * config.sample_rate / config.hop
    track = track[order]
    frames = exact.round().astype(np.int64)
    present = present[order]

    # Rounding can make neighbours overlap or coincide; such a run becomes one event.
    touching = (frames[1:, 0] < frames[:-1, 1]) | (frames[1:] == frames[:-1]).all(1)
    opens = np.ones(len(track), bool)
    opens[1:] = ~(touching & (track[1:] == track[:-1]))
    first = np.flatnonzero(opens)
    last = np.flatnonzero(np.roll(opens, -1))

    def ends(pairs: NDArray) -> Tensor:
        return torch.from_numpy(np.stack([pairs[first, 0], pairs[last, 1]], 1))

    velocity = torch.from_numpy(events[order, 3][first]).long()
    intervals = torch.cat([torch.from_numpy(track[first, None]), ends(frames)], 1)
    return intervals, Attributes(velocity, ends(exact - frames).float(), ends(present))
