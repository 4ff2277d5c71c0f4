"""Notes and pedal presses, and the rules that relate them."""

from __future__ import annotations

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import total_ordering
from itertools import pairwise

# A pedal's "pitch" is minus the number of its MIDI controller.
SUSTAIN = -64
SOFT = -67
SOSTENUTO = -66  # read from MIDI files for `SostenutoNote`, but never an event

_ROUNDING = 0.001  # seconds


@total_ordering
@dataclass(frozen=True, eq=False, slots=True)
class Event:
    """A note or a pedal press.

    Attributes:
        onset, offset: in seconds.
        pitch: a MIDI note number; -64 for the sustain pedal and -67 for the soft pedal.
        velocity: 1 to 127; 0 for labels that give none.
        confidence: the model's probability of an onset here, for transcribed events.

    Example:
        >>> middle_c = Event(onset=0.5, offset=1.25, pitch=60, velocity=80)
        >>> middle_c.offset - middle_c.onset
        0.75
    """

    onset: float
    offset: float
    pitch: int
    velocity: int
    confidence: float | None = None

    def _key(self) -> tuple[float, float, int, int, float | None]:
        return self.onset, self.offset, self.pitch, self.velocity, self.confidence

    def __eq__(self, other: object) -> bool:
        return self._key() == other._key() if isinstance(other, Event) else NotImplemented

    def __lt__(self, other: Event) -> bool:
        return self._key() < other._key() if isinstance(other, Event) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._key())


@dataclass(frozen=True, eq=False, slots=True)
class ChannelNote(Event):
    """A MIDI note whose channel has other presses of the sustain pedal than the file as a whole."""

    presses: tuple[Event, ...] = field(default=(), repr=False)  # in order


@dataclass(frozen=True, eq=False, slots=True)
class SostenutoNote(ChannelNote):
    """A MIDI note whose key is released while the sostenuto pedal holds its damper up."""

    held_until: float = field(default=0.0, repr=False)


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


def count_overlaps(events: Iterable[Event]) -> int:
    """How many notes `cut_at_restrike` shortens or drops, beyond the rounding of their times."""
    tracks = by_pitch(event for event in events if event.pitch >= 0).values()
    pairs = (pair for track in tracks for pair in pairwise(track))
    return sum(note.offset - following.onset > _ROUNDING for note, following in pairs)


def extend_by_sostenuto(events: Iterable[Event]) -> list[Event]:
    """Lets each note last for as long as the sostenuto pedal holds it. Notes may then overlap."""
    return [
        replace(event, offset=max(event.offset, event.held_until))
        if isinstance(event, SostenutoNote)
        else event
        for event in events
    ]


def extend_by_pedal(events: list[Event], delay: float = 0.0) -> list[Event]:
    """Lets a note released strictly inside a sustain last to its end, or to the next strike.

    The pedal is taken to act `delay` seconds after its events.
    """
    pedals = in_order(event for event in events if event.pitch == SUSTAIN)

    def extended(event: Event) -> Event:
        presses = event.presses if isinstance(event, ChannelNote) else pedals
        pressed = bisect_left(presses, event.offset, key=lambda press: press.onset + delay)
        if event.pitch < 0 or not pressed:
            return event
        return replace(event, offset=max(event.offset, presses[pressed - 1].offset + delay))

    return cut_at_restrike(map(extended, events))


def cut_from(events: Iterable[Event], seconds: float) -> list[Event]:
    """The notes that are struck from `seconds` on, and the pedals for as long as they are down."""
    return [
        event if event.onset >= seconds else replace(event, onset=seconds)
        for event in events
        if event.onset >= seconds or (event.pitch < 0 and event.offset > seconds)
    ]


def cut_to(events: Iterable[Event], seconds: float) -> list[Event]:
    """What lies before `seconds`."""
    return [
        event if event.offset <= seconds else replace(event, offset=seconds)
        for event in events
        if event.onset < seconds
    ]
