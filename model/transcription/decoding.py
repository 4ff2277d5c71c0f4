"""One segment's event tracks to its events."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from semicrf_kernels import Intervals, SemiCRF

from ..network.network import Network
from ..network.tracks import Tracks

CONFIDENCE_RADIUS = 0.05  # seconds, the tolerance within which an onset counts as right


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


def onset_confidence(crf: SemiCRF, intervals: Intervals, radius: int) -> Tensor:
    """The expected number of events that start within `radius` frames of each onset, at most 1."""
    marginals = crf.marginals()
    starts = (marginals.onset + marginals.single).flatten(0, -2)
    nearby = torch.nn.functional.pad(starts, (radius, radius)).unfold(1, 2 * radius + 1, 1).sum(2)
    return nearby[intervals.track, intervals.onset].clamp(max=1)


def decode_segment(
    network: Network, tracks: Tracks, start: list[int], last_frame: int
) -> list[Fragment]:
    """For one segment's tracks, each decoded from its `start`, in order of track and time."""
    config = network.config
    crf = network.scorer(tracks)
    intervals = crf.decode(start)
    radius = int(CONFIDENCE_RADIUS * config.sample_rate / config.hop)
    confidence = onset_confidence(crf, intervals, radius)
    intervals = intervals.to(tracks.rows.device)
    best = network.attributes(tracks, intervals).best()
    whole = not config.incomplete_events
    columns = (
        intervals.track,
        intervals.onset + best.shift[:, 0],
        intervals.offset + best.shift[:, 1],
        intervals.offset,
        best.velocity.clamp(min=1),
        confidence,
        (intervals.onset > 0) | best.present[:, 0] | whole,
        (intervals.offset < last_frame) | best.present[:, 1] | whole,
    )
    return [Fragment(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]
