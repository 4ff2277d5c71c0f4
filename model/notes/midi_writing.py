"""Writing Standard MIDI files."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import BinaryIO

import mido

from .drums import DRUM_CHANNEL, drum_key
from .events import Event, by_track, cut_at_restrike
from .midi_tracks import LABEL_PREFIX

MIN_TEMPO = 4.0  # a file cannot hold a beat longer than 16.7 s
MAX_TEMPO = 1000.0
_TICKS_PER_BEAT = 960
_MOST_TICKS = 9_990_000  # pretty_midi refuses a file that reaches ten million
_LONGEST_LIMITED = 12 * 3600  # seconds; past this, keeping to that limit would move notes too far
_HIT_SECONDS = 0.05  # the length of the note that stands for a hit


def check_tempo(tempo: float) -> None:
    if not MIN_TEMPO <= tempo <= MAX_TEMPO:
        raise ValueError(
            f"tempo is {tempo}; expected {MIN_TEMPO:g} to {MAX_TEMPO:g} beats a minute"
        )


def ticks_per_beat(tempo: float, seconds: float) -> int:
    """A tick is about half a millisecond, or longer if the file would otherwise have too many."""
    fine = _TICKS_PER_BEAT * math.ceil(120 / tempo)
    beats = seconds * tempo / 60
    if fine * beats <= _MOST_TICKS or seconds > _LONGEST_LIMITED:
        return fine
    coarse = int(_MOST_TICKS / beats)
    return coarse // 12 * 12 or coarse  # so that semiquavers and triplets fall on ticks


def as_played(events: Iterable[Event]) -> dict[str | None, list[Event]]:
    """By label, with hits as short notes, and drums on their General MIDI keys."""
    played = []
    for event in cut_at_restrike(events):
        if event.label is not None:
            event = replace(event, pitch=drum_key(event.label) or event.pitch)
        played.append(replace(event, offset=event.onset + _HIT_SECONDS) if event.is_hit else event)
    by_label: dict[str | None, list[Event]] = {None: []}
    for event in cut_at_restrike(played):
        by_label.setdefault(event.label, []).append(event)
    return by_label


def is_drum(label: str | None) -> bool:
    return label is not None and drum_key(label) is not None


def write_midi(file: BinaryIO, events: Iterable[Event], tempo: float) -> None:
    """One piano track, and a further one for each label.

    `tempo`, in beats a minute, moves the bar lines and not the times.
    """
    check_tempo(tempo)
    by_label = as_played(events)
    beat = mido.bpm2tempo(tempo)
    end = max((event.offset for own in by_label.values() for event in own), default=0.0)
    resolution = ticks_per_beat(tempo, end)
    tracks = []
    for label, own in by_label.items():
        if label is None:
            head = [mido.MetaMessage("set_tempo", tempo=beat), mido.Message("program_change")]
        else:
            name = label.encode().decode("latin-1")  # which mido encodes back to UTF-8's bytes
            head = [mido.MetaMessage("track_name", name=name)]
            head.append(mido.MetaMessage("text", text=LABEL_PREFIX.decode() + name))
        channel = DRUM_CHANNEL if is_drum(label) else 0
        tracks.append(mido.MidiTrack(head + _messages(own, channel, resolution * 1e6 / beat)))
    kind = 0 if len(tracks) == 1 else 1
    mido.MidiFile(type=kind, ticks_per_beat=resolution, tracks=tracks).save(file=file)


def _messages(events: list[Event], channel: int, ticks_a_second: float) -> list[mido.Message]:
    timed = []
    for track in by_track(events).values():
        end = 0
        for event in track:
            start = max(end, round(event.onset * ticks_a_second))
            end = max(start + 1, round(event.offset * ticks_a_second))
            if event.pitch < 0:
                down = mido.Message("control_change", control=-event.pitch, value=127)
                up = mido.Message("control_change", control=-event.pitch, value=0)
            else:
                key = {"channel": channel, "note": event.pitch}
                down = mido.Message("note_on", **key, velocity=max(event.velocity, 1))
                up = mido.Message("note_off", **key, velocity=0)
            timed += [(start, 1, down), (end, 0, up)]  # at one tick, releases come first
    messages = []
    now = 0
    for tick, _, message in sorted(timed, key=lambda item: item[:2]):
        message.time = tick - now
        now = tick
        messages.append(message)
    return messages
