"""What is measured on the held-out segments."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from semicrf_kernels import Intervals

from ..evaluation.matching import Table, match
from ..network.config import NetworkConfig
from .likelihood import TERMS, NegativeLogLikelihood
from .targets import Batch

_ONSET_TOLERANCE = 0.05
SUM_COUNT = 6 + len(TERMS)  # the length of `batch_sums`


class Validation(NamedTuple):
    loss: float  # per segment
    interval_f1: float  # of notes and pedals that are right to the frame
    note_f1: float  # mir_eval's, with offsets, over the notes of all segments together
    onset_f1: float = 0.0  # the same, of the onsets alone
    terms: tuple[float, ...] = ()  # of the loss

    @classmethod
    def of(cls, sums: Tensor, segments: int) -> Validation:
        loss, exact, events, right, right_onsets, notes, *terms = sums.tolist()
        return cls(
            loss=loss / segments,
            interval_f1=2 * exact / max(events, 1),
            note_f1=2 * right / max(notes, 1),
            onset_f1=2 * right_onsets / max(notes, 1),
            terms=tuple(term / segments for term in terms),
        )


def batch_sums(objective: NegativeLogLikelihood, batch: Batch) -> Tensor:
    """A batch's part in what `Validation.of` takes."""
    network = objective.network
    tracks = network(batch.audio)
    loss, crf = objective.of_tracks(tracks, batch)
    decoded = crf.decode().to(batch.intervals.track.device)
    exact = torch.isin(_keys(decoded), _keys(batch.intervals)).sum().item()
    true = _notes(batch.intervals, batch.attributes.shift, network.config)
    found = _notes(decoded, network.attributes(tracks, decoded).best().shift, network.config)
    right = len(match(true, found, _ONSET_TOLERANCE, with_offsets=True))
    events = len(decoded) + len(batch.intervals)
    right_onsets = len(match(true, found, _ONSET_TOLERANCE, with_offsets=False))
    counts = exact, events, right, right_onsets, len(true) + len(found)
    return torch.tensor([loss.item(), *counts, *objective.terms.tolist()])


def _keys(intervals: Intervals) -> Tensor:
    return (intervals.track << 40) + (intervals.onset << 20) + intervals.offset


def _notes(intervals: Intervals, shift: Tensor, config: NetworkConfig) -> Table:
    """Rows of (onset, offset, pitch), with the batch's segments well apart in time."""
    frames = torch.stack([intervals.onset, intervals.offset], 1).cpu().double() + shift.cpu()
    segment, track = np.divmod(intervals.track.cpu().numpy(), len(config.event_set))
    times = frames.numpy() * config.hop / config.sample_rate
    times += (segment * (config.segment_seconds + 1))[:, None]
    rows = np.column_stack([times, np.array(config.pitches)[track]])
    return rows[rows[:, 2] >= 0]
