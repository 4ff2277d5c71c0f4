"""The `fast` and `best` modes: segments' probabilities are joined, and events picked from those."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from semicrf_kernels import Intervals

from ...network.attributes import VELOCITIES, AttributeLogits
from ...network.network import Network
from ...network.spectrogram import frame_count
from ...network.tracks import TrackFeatures, event_device
from ...notes.events import Event
from ..segments import Segment, Segmentation
from ..viterbi.decoding import onset_radius
from .pedals import PedalRules
from .picking import TOLERANCE, Frames, Pick, Picker

_RAMP = 1 / 16  # of a segment: its weight rises over so much at either edge
_SHORTEST = 1e-3  # seconds
_OFFSET = VELOCITIES + 1  # among an event's logits: velocities, the onset's shift and the offset's


class _View(NamedTuple):
    """A segment that may still be asked for attributes."""

    first: int
    tracks: TrackFeatures


class Joiner:
    """Takes the segments in order, and gives each event once nothing later can change it."""

    def __init__(self, network: Network, cut: Segmentation) -> None:
        self._network = network
        self._period = cut.hop / cut.rate
        self._pitches = network.config.pitches
        self._is_piano = network.config.tracks is None
        count = len(self._pitches)
        frames = frame_count(cut.length, cut.hop)
        edge = np.minimum(np.arange(frames), np.arange(frames)[::-1] + 0.5)
        self._ramp = (edge / (_RAMP * frames)).clip(1e-6, 1).astype(np.float32)
        # From the first frame that is not settled.
        self._settled = 0
        self._weights = np.zeros(0, np.float32)
        self._sums = np.zeros((2, count, 0), np.float32)
        self._picker = Picker(self._pitches, max(onset_radius(network.config), 1))
        self._ends = [0.0] * count
        self._pedal_rules = PedalRules()
        self._views: list[_View] = []
        # For each event: its weighted logits, and their weights.
        self._logits: dict[Pick, NDArray] = defaultdict(lambda: np.zeros((2, _OFFSET + 1)))

    def sweep(self, tracks: TrackFeatures) -> None:
        """For a batch of segments, with one wait. Raises FloatingPointError if it is not finite."""
        marginals = self._network.scorer(tracks).marginals()
        active = torch.cat([marginals.active, marginals.active[..., -1:]], -1)
        frames = torch.stack([marginals.onset + marginals.single, active], 1)
        segments = tracks.to(event_device(tracks.rows.device)).segments()
        self._batch = frames[..., : tracks.frames].cpu().numpy(), segments
        if not np.isfinite(self._batch[0]).all():
            raise FloatingPointError

    def add(self, segment: Segment, index: int | None) -> list[Event]:
        """`index` is its place in the batch, or None for silence."""
        # The last segment may reach back into settled frames, or start after them.
        lead = segment.first - self._settled
        used = slice(max(-lead, 0), None)
        own = slice(max(lead, 0), None)
        growth = 0, lead + len(self._ramp) - len(self._weights)
        self._weights = np.pad(self._weights, growth)
        self._sums = np.pad(self._sums, ((0, 0), (0, 0), growth))
        frames: Frames = np.zeros((1, 1, len(self._ramp)), np.float32)
        if index is not None:
            frames = self._batch[0][index]
            self._views.append(_View(segment.first, self._batch[1][index]))
        if self._network.config.incomplete_events:
            self._sums[..., own] += (frames * self._ramp)[..., used]
            self._weights[own] += self._ramp[used]
        else:  # such a network leaves out what an edge cuts, so its silence is no evidence
            self._sums[..., own] = np.maximum(self._sums[..., own], frames[..., used])
            self._weights[own] = 1
        count = segment.settled - self._settled
        self._settled = segment.settled
        joined = self._sums[..., :count] / self._weights[:count]
        self._sums = self._sums[..., count:]
        self._weights = self._weights[count:]
        events = self._events(self._picker.add(joined, segment.is_last))
        if not self._is_piano:
            return events
        open_onsets = {
            self._pitches[track]: self._earliest(pick.onset)
            for track, pick in self._picker.sounding.items()
        }
        now = math.inf if segment.is_last else self._earliest(self._picker.frame)
        return self._pedal_rules.add(events, open_onsets, now)

    def _earliest(self, frame: int) -> float:
        """The time to which its attributes may shift an onset on this frame."""
        return (frame - 0.5) * self._period

    def finish(self) -> list[Event]:
        return []  # the last segment says that it is

    def _events(self, ended: list[Pick]) -> list[Event]:
        offsets = {pick: pick.best_offset(TOLERANCE / self._period) for pick in ended}
        sounding = dict.fromkeys(self._picker.sounding.values(), math.inf)
        kept = [v for v in self._views if v.first + len(self._ramp) > self._picker.frame]
        # A view is asked about the events that outlast it before it goes.
        gone = len(self._views) - len(kept)
        self._ask(
            [(v, offsets | sounding if n < gone else offsets) for n, v in enumerate(self._views)]
        )
        self._views = kept
        if not ended:
            return []
        sums, weights = np.stack([self._logits.pop(pick) for pick in ended], 1)
        logits = torch.from_numpy(sums / np.maximum(weights, 1e-9))
        shifts = logits[:, VELOCITIES:]
        best = AttributeLogits(logits[:, :VELOCITIES], shifts, shifts).best()
        events = []
        for pick, velocity, (early, late) in zip(
            ended, best.velocity.clamp(min=1).tolist(), best.shift.tolist(), strict=True
        ):
            onset = max((pick.onset + early) * self._period, self._ends[pick.track])
            offset = max((offsets[pick] + late) * self._period, onset + _SHORTEST)
            self._ends[pick.track] = offset
            pitch = self._pitches[pick.track]
            # Of notes that the model is equally sure of, the soft ones are more often wrong.
            is_key = self._is_piano and pitch >= 0
            confidence = pick.chance * (velocity / (velocity + 1) if is_key else 1)
            events.append(Event(onset, offset, pitch, velocity, confidence))
        return events

    def _ask(self, questions: list[tuple[_View, dict[Pick, Any]]]) -> None:
        """Adds each view's logits for the ends that it holds of these events, with one wait."""
        last = len(self._ramp) - 1
        asked = []
        answers = []
        for view, offsets in questions:
            ends = ((p, p.onset - view.first, offset - view.first) for p, offset in offsets.items())
            held = [(p, i, j) for p, i, j in ends if 0 <= i <= last or (i < 0 < j <= last)]
            if held:
                asked += sorted(held, key=lambda x: (x[0].track, x[1]))
                rows = [(p.track, max(i, 0), min(j, last)) for p, i, j in asked[-len(held) :]]
                track, onset, offset = torch.tensor(rows).T
                intervals = Intervals(track, onset, offset, len(self._pitches))
                intervals = intervals.to(view.tracks.rows.device, non_blocking=True)
                answers.append(torch.cat(self._network.attributes(view.tracks, intervals)[:2], 1))
        for (pick, i, j), logits in zip(
            asked, torch.cat(answers).cpu().numpy() if answers else [], strict=True
        ):
            weights = np.full(_OFFSET + 1, self._ramp[i] if i >= 0 else 0.0)
            weights[_OFFSET] = self._ramp[j] if j <= last else 0.0
            self._logits[pick] += weights * logits, weights
