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
from ..network.config import NetworkConfig
from ..network.tracks import event_device
from ..notes.event_sets import PIANO


class Example(NamedTuple):
    audio: Tensor  # [channels, samples]
    intervals: Tensor  # [events, 3]: track, onset, offset; sorted
    attributes: Attributes
    seed: int  # for its dropout
    tracks: int = len(PIANO)  # how many the network has
    labels_pedals: bool = True  # if not, its lack of pedals says nothing


class Batch:
    """Segments of audio with their labels. `Batch.of` makes one, and is a DataLoader's collate_fn.

    Example:
        >>> import pathlib, tempfile, soundfile
        >>> folder = tempfile.TemporaryDirectory()
        >>> soundfile.write(f"{folder.name}/a.wav", torch.zeros(3 * 44100), 44100)
        >>> _ = pathlib.Path(folder.name, "a.txt").write_text("0.5 1.5 60")
        >>> data = SegmentDataset(folder.name, Network("tiny").config)
        >>> len(Batch.of([data[0], data[1]]).to("cpu").audio)
        2
    """

    # It is no named tuple or dataclass, since Lightning would cast the tensors within those.
    def __init__(
        self,
        audio: list[Tensor],
        intervals: Intervals,
        attributes: Attributes,
        seeds: list[int],
        counts: list[int],
        labels_pedals: Tensor | None = None,
    ) -> None:
        self.audio = audio
        self.intervals = intervals
        self.attributes = attributes
        self.seeds = seeds
        self.counts = counts  # of each segment's events
        self.labels_pedals = labels_pedals  # bool [segments], or None if all do

    @classmethod
    def of(cls, examples: list[Example]) -> Batch:
        count = examples[0].tracks
        labels_pedals = [example.labels_pedals for example in examples]
        rows = [e.intervals + torch.tensor([n * count, 0, 0]) for n, e in enumerate(examples)]
        track, onset, offset = torch.cat(rows).T.contiguous()  # or a GPU's copy would wait
        return cls(
            [example.audio for example in examples],
            Intervals(track, onset, offset, len(examples) * count),
            Attributes(*map(torch.cat, zip(*(e.attributes for e in examples), strict=True))),
            [example.seed for example in examples],
            [len(example.intervals) for example in examples],
            None if all(labels_pedals) else torch.tensor(labels_pedals),
        )

    def to(self, device: torch.device | str) -> Batch:
        """Without waiting for a card."""
        device = torch.device(device)
        for_events = event_device(device)
        return Batch(
            [send(audio, device) for audio in self.audio],
            self.intervals.to(for_events, non_blocking=True),
            Attributes(*(send(values, for_events) for values in self.attributes)),
            self.seeds,
            self.counts,
            None if self.labels_pedals is None else send(self.labels_pedals, device),
        )

    def pin_memory(self) -> Batch:
        """A copy in pinned memory. A DataLoader calls this."""
        return Batch(
            [audio.pin_memory() for audio in self.audio],
            self.intervals.pin_memory(),
            Attributes(*(values.pin_memory() for values in self.attributes)),
            self.seeds,
            self.counts,
            None if self.labels_pedals is None else self.labels_pedals.pin_memory(),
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
    track_of = {pitch: track for track, pitch in enumerate(config.pitches)}
    track = np.array([track_of[pitch] for pitch in events[:, 2]], np.int64)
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
