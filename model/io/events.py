"""Notes and pedal presses, and the rules that relate them."""

from __future__ import annotations

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise

from ..network.config import SUSTAIN


@dataclass(frozen=True, order=True, slots=True)
class Event:
    """A note or a pedal press.

    Attributes:
        onset, offset: in seconds.
        pitch: a MIDI note number; -64 for the sustain pedal and -67 for the soft pedal.
        velocity: 1 to 127; 0 for labels that give none.
        confidence: the model's probability of an onset here, for transcribed events.
    """

    onset: float
    offset: float
    pitch: int
    velocity: int
    confidence: float | None = None


def in_order(events: Iterable[Event]) -> list[Event]:
    return sorted(events, key=lambda event: (event.onset, event.offset, event.pitch))


def by_pitch(events: Iterable[Event]) -> dict[int, list[Event]]:
    """Each pitch's events, in order."""
    tracks = defaultdict(list)
    for event in in_order(events):
        tracks[event.pitch].append(event)
    return dict(tracks)


def cut_at_restrike(events: Iterable[Event]) -> list[Event]:
    """Ends each event where the next of its pitch starts, and drops those left empty."""
    cut = []
    for track in by_pitch(events).values():
        for event, following in pairwise(track):
            overlaps = event.offset > following.onset
            cut.append(replace(event, offset=following.onset) if overlaps else event)
        cut.append(track[-1])
    return in_order(event for event in cut if event.offset > event.onset)


def extend_by_pedal(events: list[Event], delay: float = 0.0) -> list[Event]:
    """Lets a note released strictly inside a sustain last to its end, or to the next strike.

    The pedal is taken to act `delay` seconds after its events.
    """
    pedals = in_order(event for event in events if event.pitch == SUSTAIN)
    starts = [pedal.onset + delay for pedal in pedals]

    def extended(event: Event) -> Event:
        pressed = bisect_left(starts, event.offset)
        if event.pitch < 0 or not pressed:
            return event
        return replace(event, offset=max(event.offset, pedals[pressed - 1].offset + delay))

    return cut_at_restrike(map(extended, events))


def cut_to(events: Iterable[Event], seconds: float) -> list[Event]:
    """What lies before `seconds`."""
    return [
        event if event.offset <= seconds else replace(event, offset=seconds)
        for event in events
        if event.onset < seconds
    ]
