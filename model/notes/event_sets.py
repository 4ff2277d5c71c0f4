"""The set of events that a network finds. It has one track for each."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from pydantic import Field

from ..host.settings import Settings
from .drums import drum_key
from .events import SOFT, SUSTAIN, Event, by_track

PITCHES = range(128)
_KEYBOARD = range(21, 109)
_HIT_SECONDS = 0.05  # the length with which the network learns an event that has none


class Track(Settings):
    """`pitch` tells the network its tracks apart, so a track with a name has one too."""

    pitch: int
    label: str | None = Field(default=None, min_length=1)
    onset_only: bool = False

    @property
    def key(self) -> str | int:
        """The `Event.track` of its events."""
        return self.pitch if self.label is None else self.label

    def as_learned(self, event: Event) -> Event:
        """From a label to what the network is to find."""
        offset = event.onset + _HIT_SECONDS if self.onset_only else event.offset
        return Event(event.onset, offset, self.pitch, event.velocity)

    def as_labelled(self, event: Event) -> Event:
        """The other way."""
        offset = event.onset if self.onset_only else event.offset
        return replace(event, offset=offset, label=self.label)


Tracks = tuple[Track, ...]

PIANO = tuple(Track(pitch=pitch) for pitch in (SUSTAIN, SOFT, *_KEYBOARD))


def check_tracks(tracks: Tracks) -> None:
    """Raises ValueError unless a network can have these tracks."""
    pitches = [track.pitch for track in tracks]
    if not any(pitch in PITCHES for pitch in pitches):
        raise ValueError("tracks has no pitch and no name")
    if strange := set(pitches) - {SUSTAIN, SOFT, *PITCHES}:
        raise ValueError(f"a track's pitch is {min(strange)}; expected 0 to 127, -64 or -67")
    if len(set(pitches)) < len(tracks) or len({track.key for track in tracks}) < len(tracks):
        raise ValueError("two tracks have the same pitch or the same label")
    if pitches != sorted(pitches, key=lambda pitch: pitch >= 0):
        raise ValueError("the pedals must be the first tracks")


def named_tracks(tracks: str | Iterable[Any]) -> Tracks | None:
    """From "piano", which gives None, from a range such as "40-88", or from pitches and names.

    A drum's name makes an onset-only track. A dict gives a track's fields themselves.
    """
    if tracks == "piano":
        return None
    if isinstance(tracks, str):
        ends = re.fullmatch(r"(\d{1,3})-(\d{1,3})", tracks.strip())
        if ends is None or not int(ends[1]) <= int(ends[2]) < len(PITCHES):
            raise ValueError(
                f"tracks is {tracks!r}; expected piano, or a range of pitches from 0 to 127 such "
                "as 40-88. The command also takes labels"
            )
        tracks = range(int(ends[1]), int(ends[2]) + 1)
    given: list[Any] = list(tracks)
    if all(isinstance(track, dict | Track) for track in given):
        return tuple(Track.parse(track, "tracks") for track in given)
    keys = [key if isinstance(key, str) else int(key) for key in given]
    return _with_pitches([(key, isinstance(key, str) and bool(drum_key(key))) for key in keys])


def tracks_of_labels(events: Iterable[Event]) -> Tracks:
    """One for each name, drum or pitch. It is onset-only if none of its events has a length."""
    grouped = by_track(events)
    numbers = sorted(int(key) for key in grouped if not isinstance(key, str))
    names = sorted(key for key in grouped if isinstance(key, str))
    keys: list[str | int] = [*numbers, *names]
    return _with_pitches([(key, all(event.is_hit for event in grouped[key])) for key in keys])


def _with_pitches(kinds: Sequence[tuple[str | int, bool]]) -> Tracks:
    """From each track's key, and whether it is onset-only.

    A drum gets its own key where that is free. Other names are spread over the free pitches.
    """
    keys = [key for key, _ in kinds]
    pitches: dict[str | int, int] = {key: key for key in keys if isinstance(key, int)}
    for name in keys:
        key = drum_key(name) if isinstance(name, str) else None
        if key is not None and key not in pitches.values():
            pitches[name] = key
    others = [key for key in keys if key not in pitches]
    free = [pitch for pitch in _KEYBOARD if pitch not in pitches.values()]
    if len(free) < len(others):
        free = [pitch for pitch in PITCHES if pitch not in pitches.values()]
    if len(free) < len(others):
        raise ValueError(f"there are {len(keys)} names and pitches; a network has at most 128")
    for number, name in enumerate(others):
        pitches[name] = free[(2 * number + 1) * len(free) // (2 * len(others))]
    return tuple(
        Track(pitch=pitches[key], label=key if isinstance(key, str) else None, onset_only=is_hit)
        for key, is_hit in kinds
    )
