"""Events to and from the objects of pretty_midi, with their times unrounded."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import pretty_midi

from .events import Event, by_track, in_order
from .midi import CONTROL, with_pedals
from .midi_tracks import Message
from .midi_writing import as_played, check_tempo, is_drum, ticks_per_beat

_CHANNELS = 16
# Where both ends round to one tick, pretty_midi writes the release before the strike.
_SHORTEST_TICKS = 1.01


def to_pretty_midi(events: Iterable[Event], tempo: float) -> pretty_midi.PrettyMIDI:
    check_tempo(tempo)
    by_label = as_played(events)
    seconds = max((event.offset for own in by_label.values() for event in own), default=0.0)
    resolution = ticks_per_beat(tempo, seconds)
    midi = pretty_midi.PrettyMIDI(resolution=resolution, initial_tempo=tempo)
    for label, own in by_label.items():
        if own or len(by_label) == 1:
            lasting = _lasting(own, _SHORTEST_TICKS * 60 / (tempo * resolution))
            midi.instruments.append(_instrument(label, lasting))
    return midi


def _instrument(label: str | None, events: list[Event]) -> pretty_midi.Instrument:
    instrument = pretty_midi.Instrument(program=0, is_drum=is_drum(label), name=label or "")
    changes = instrument.control_changes
    for event in events:
        if event.pitch >= 0:
            note = pretty_midi.Note(max(event.velocity, 1), event.pitch, event.onset, event.offset)
            instrument.notes.append(note)
        else:
            changes.append(pretty_midi.ControlChange(-event.pitch, 127, event.onset))
            changes.append(pretty_midi.ControlChange(-event.pitch, 0, event.offset))
    changes.sort(key=lambda change: (change.time, change.value))
    return instrument


def _lasting(events: list[Event], shortest: float) -> list[Event]:
    """Makes each event last at least `shortest` seconds, and delays the next one where needed."""
    lasting = []
    for track in by_track(events).values():
        offset = 0.0
        for event in track:
            onset = max(event.onset, offset)
            offset = max(event.offset, onset + shortest)
            lasting.append(replace(event, onset=onset, offset=offset))
    return in_order(lasting)


def from_pretty_midi(midi: pretty_midi.PrettyMIDI) -> list[Event]:
    """As `read_midi`. Each instrument stands for a channel, whose notes its own pedal holds."""
    if not isinstance(midi, pretty_midi.PrettyMIDI):
        raise TypeError(f"midi must be a pretty_midi.PrettyMIDI, not {type(midi).__name__}")
    instruments = [instrument for instrument in midi.instruments if not instrument.is_drum]
    notes = []
    changes = []
    for number, instrument in enumerate(instruments):
        channel = number % _CHANNELS
        for note in instrument.notes:
            event = Event(float(note.start), float(note.end), int(note.pitch), int(note.velocity))
            notes.append((channel, event))
        changes += [(channel, change) for change in instrument.control_changes]
    changes.sort(key=lambda item: item[1].time)
    # Each change gets a tick of its own, which stands for its time.
    times = [float(change.time) for _, change in changes]
    controls = [
        Message(tick, 0, CONTROL + channel, change.number, change.value)
        for tick, (channel, change) in enumerate(changes)
    ]
    return with_pedals(notes, controls, times.__getitem__, float(midi.get_end_time()))
