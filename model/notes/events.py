"""Notes and pedal presses, and the rules that relate them."""

from __future__ import annotations

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from functools import total_ordering
from itertools import pairwise
from typing import Any

# A pedal's "pitch" is minus the number of its MIDI controller.
SUSTAIN = -64
SOFT = -67
SOSTENUTO = -66  # read from MIDI files for `SostenutoNote`, but never an event

_ROUNDING = 0.001  # seconds


@total_ordering
@dataclass(frozen=True, eq=False, slots=True)
class Event:
    """A note, a pedal press, or an event with a name.

    Attributes:
        onset, offset: in seconds. They are equal for a hit, which is an event without a length.
        pitch: a MIDI note number; -64 for the sustain pedal and -67 for the soft pedal.
        velocity: 1 to 127; 0 for labels that give none.
        confidence: the model's probability of an onset here, for transcribed events.
        label: its name, such as a drum's. The pitch then only serves to write it to MIDI.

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
    label: str | None = None

    @property
    def track(self) -> str | int:
        """Its label, or else its pitch."""
        return self.pitch if self.label is None else self.label

    @property
    def is_hit(self) -> bool:
        return self.offset == self.onset

    def _key(self) -> tuple[float, float, int, str, int, float | None]:
        return self.onset, self.offset, self.pitch, self.label or "", self.velocity, self.confidence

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


def _restore(event: Event, state: list[Any]) -> None:
    """From a pickle. Those of earlier releases lack the label."""
    names = [own.name for own in fields(event)]
    if len(state) < len(names):
        names.remove("label")
    for name, value in {"label": None, **dict(zip(names, state, strict=True))}.items():
        object.__setattr__(event, name, value)


for _kind in Event, ChannelNote, SostenutoNote:  # `dataclass` gives each a method of its own
    _kind.__setstate__ = _restore  # type: ignore[attr-defined]


def in_order(events: Iterable[Event]) -> list[Event]:
    return sorted(events, key=lambda event: event._key()[:4])


def by_track(events: Iterable[Event]) -> dict[str | int, list[Event]]:
    """The events of each name or pitch, in order."""
    tracks = defaultdict(list)
    for event in in_order(events):
        tracks[event.track].append(event)
    return dict(tracks)


def cut_at_restrike(events: Iterable[Event], keep_hits: bool = True) -> list[Event]:
    """Ends each event where the next of its track starts, and drops those left empty.

    A track of hits stays if it has a name, or if no note has a length. Among notes that have one,
    a hit is a slip.
    """
    tracks = by_track(events)
    notes = [event for track in tracks.values() for event in track if event.pitch >= 0]
    are_all_hits = all(note.is_hit for note in notes)
    kept: list[Event] = []
    for key, track in tracks.items():
        may_be_hits = isinstance(key, str) or (key >= 0 and are_all_hits)
        if keep_hits and may_be_hits and all(event.is_hit for event in track):
            kept += {event.onset: event for event in track}.values()
            continue
        cut = [
            replace(event, offset=following.onset) if event.offset > following.onset else event
            for event, following in pairwise(track)
        ]
        kept += [event for event in [*cut, track[-1]] if event.offset > event.onset]
    return in_order(kept)


def count_overlaps(events: Iterable[Event]) -> int:
    """How many notes `cut_at_restrike` shortens or drops, beyond the rounding of their times."""
    tracks = by_track(event for event in events if event.pitch >= 0).values()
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
        if event.pitch < 0 or not pressed or event.is_hit or event.label is not None:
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
