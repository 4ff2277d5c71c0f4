"""Joining the events of overlapping segments."""

from __future__ import annotations

from dataclasses import replace

from ...network.network import Network
from ...network.tracks import TrackFeatures
from ...notes.events import Event, cut_at_restrike
from ..segments import Segment, Segmentation
from .decoding import BatchDecoder, Fragment

_SHORTEST = 1e-8  # seconds


class Stitcher:
    """Takes the segments in order. `start` is where each track of the next is decoded from."""

    def __init__(self, segmentation: Segmentation, pitches: list[int]) -> None:
        self._pitches = pitches
        self._segmentation = segmentation
        self._index = 0
        # Per track: each event, and whether its offset has been seen.
        self._kept: list[list[tuple[Event, bool]]] = [[] for _ in self._pitches]
        self.start = [segmentation.lead // segmentation.hop] * len(self._pitches)

    def add(self, fragments: list[Fragment]) -> None:
        cut = self._segmentation
        origin = cut.start_time(self._index)
        period = cut.hop / cut.rate
        ends = [0.0] * len(self._pitches)
        self.start = [0] * len(self._pitches)
        for fragment in fragments:
            track = fragment.track
            onset = max(fragment.onset * period, ends[track])
            ends[track] = max(fragment.offset * period, onset + _SHORTEST)
            times = max(origin + onset, 0.0), max(origin + ends[track], 0.0)
            event = Event(*times, self._pitches[track], fragment.velocity, fragment.confidence)
            self._place(self._kept[track], event, fragment)
            if fragment.has_offset:
                self.start[track] = max(fragment.offset_frame - cut.step // cut.hop, 0)
        self._index += 1

    @staticmethod
    def _place(kept: list[tuple[Event, bool]], event: Event, fragment: Fragment) -> None:
        if kept and event.onset < kept[-1][0].offset:
            earlier = kept[-1][0]
            if not fragment.has_onset:
                event = replace(earlier, offset=max(earlier.offset, event.offset))
            kept[-1] = event, fragment.has_offset
        elif fragment.has_onset:
            kept.append((event, fragment.has_offset))

    def take_final(self) -> list[Event]:
        """Removes and returns the events that no later segment can change."""
        origin = max(self._segmentation.start_time(self._index), 0.0)
        final = []
        for kept in self._kept:
            for count in range(len(kept) - (not kept or not kept[-1][1]), 0, -1):
                end = max(event.offset for event, _ in kept[:count])
                if end <= min([origin, *(event.onset for event, _ in kept[count:])]):
                    final += [event for event, ended in kept[:count] if ended]
                    del kept[:count]
                    break
        return cut_at_restrike(final, keep_hits=False)

    def events(self) -> list[Event]:
        """The rest. The end of the recording ends each track's last event."""
        rest = (
            event
            for kept in self._kept
            for n, (event, ended) in enumerate(kept)
            if ended or n == len(kept) - 1
        )
        return cut_at_restrike(rest, keep_hits=False)


class PaperMode:
    """Transkun's decoding: each segment's best events, stitched to those before."""

    def __init__(self, network: Network, cut: Segmentation) -> None:
        self._network = network
        self._last_frame = round(cut.length / cut.hop)
        self._stitcher = Stitcher(cut, network.config.pitches)
        self._batch: BatchDecoder | None = None

    def sweep(self, tracks: TrackFeatures) -> None:
        self._batch = BatchDecoder(self._network, tracks, self._last_frame)

    def add(self, segment: Segment, index: int | None) -> list[Event]:
        """`index` is its place in the batch, or None for silence."""
        fragments = []
        if self._batch is not None and index is not None:
            fragments = self._batch.fragments(index, self._stitcher.start)
            if index == len(self._batch) - 1:
                self._batch = None  # before the network needs the memory
        self._stitcher.add(fragments)
        return self._stitcher.take_final()

    def finish(self) -> list[Event]:
        return self._stitcher.events()
