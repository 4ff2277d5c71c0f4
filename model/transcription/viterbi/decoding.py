"""Each segment's best events, as the paper decodes them."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch

from ...network.config import NetworkConfig
from ...network.network import Network
from ...network.tracks import TrackFeatures, event_device
from ..posterior.picking import TOLERANCE


class Fragment(NamedTuple):
    """An event as far as one segment sees it. Times are in frames of that segment."""

    track: int
    onset: float
    offset: float
    offset_frame: int
    velocity: int
    confidence: float
    has_onset: bool
    has_offset: bool


def onset_radius(config: NetworkConfig) -> int:
    """The tolerance within which an onset counts as right, in frames."""
    return int(TOLERANCE * config.sample_rate / config.hop)


class BatchDecoder:
    """Sweeps a batch of segments once. Each is then traced from where the one before left off."""

    def __init__(self, network: Network, tracks: TrackFeatures, last_frame: int) -> None:
        self._network = network
        self._device = event_device(tracks.rows.device)
        self._tracks = tracks.to(self._device)
        self._last_frame = last_frame
        crf = network.scorer(tracks)
        radius = onset_radius(network.config)
        self._decode = crf.decoder()
        marginals = crf.marginals()
        starts = (marginals.onset + marginals.single).flatten(0, -2).to(self._device)
        nearby = torch.nn.functional.pad(starts, (radius, radius)).unfold(1, 2 * radius + 1, 1)
        # The expected number of events that start near each frame, at most 1.
        self._confidence = nearby.sum(2).clamp(max=1)
        self._check = self._confidence.sum() + self._tracks.rows.sum(dtype=torch.float32)

    def __len__(self) -> int:
        return len(self._tracks.rows)

    def fragments(self, segment: int, start: list[int]) -> list[Fragment]:
        """In order of track and time. It waits for the device twice: for the count, and for them.

        Raises:
            FloatingPointError: the network's output is not finite.
        """
        tracks = self._tracks
        count = len(start)
        starts = torch.full((len(tracks.rows), count), tracks.frames - 1)
        starts[segment] = torch.tensor(start)
        intervals = self._decode(starts).to(self._device)
        best = self._network.attributes(tracks, intervals).best()
        whole = not self._network.config.incomplete_events
        columns = (
            intervals.track - segment * count,
            intervals.onset + best.shift[:, 0],
            intervals.offset + best.shift[:, 1],
            intervals.offset,
            best.velocity.clamp(min=1),
            self._confidence[intervals.track, intervals.onset],
            (intervals.onset > 0) | best.present[:, 0] | whole,
            (intervals.offset < self._last_frame) | best.present[:, 1] | whole,
        )
        table = torch.stack([column.float() for column in columns], 1)
        checked, *rows = torch.cat([self._check.expand(1, len(columns)), table]).tolist()
        if not math.isfinite(checked[0]):
            raise FloatingPointError
        kinds = int, float, float, int, int, float, bool, bool
        own = (row for row in rows if 0 <= row[0] < count)
        return [Fragment._make(kind(x) for kind, x in zip(kinds, row, strict=True)) for row in own]
