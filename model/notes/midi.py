"""The events of a Standard MIDI file."""

from __future__ import annotations

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

from .drums import DRUM_CHANNEL, drum_name
from .events import SOFT, SOSTENUTO, SUSTAIN, ChannelNote, Event, SostenutoNote, by_track
from .midi_tracks import TEMPO, TEXT, Message, read_tracks

_NOTE_OFF = 0x80
_NOTE_ON = 0x90
CONTROL = 0xB0
_SOUND_OFF = 120
_RESET = 121
_NOTES_OFF = _SOUND_OFF, 123, 124, 125, 126, 127  # every change of mode implies All Notes Off
_Clock = Callable[[int], float]  # from ticks to seconds


def read_midi(path: Path, with_drums: bool = False) -> list[Event]:
    """The notes and both pedals of all tracks, with offsets at key release. They may overlap.

    Drums are hits with names. Without `with_drums`, they count only in a file with no other notes,
    or in a track that has a label.

    Raises:
        ValueError: the file is not MIDI, or is damaged.
    """
    division, tracks = read_tracks(path)
    merged = sorted((message for track in tracks for message in track), key=lambda m: m.tick)
    seconds = _clock(merged, division)
    labels = {message.track: message.label for message in merged if message.status == TEXT}
    played = [m for m in merged if m.status < 0xF0 and m.channel != DRUM_CHANNEL]
    notes = list(_notes(played, [track[-1].tick for track in tracks], seconds, labels))
    hits = []
    for message in merged:
        is_strike = message.status == _NOTE_ON + DRUM_CHANNEL and message.value > 0
        if is_strike and (with_drums or not notes or message.track in labels):
            time = seconds(message.tick)
            label = labels.get(message.track) or drum_name(message.key)
            hits.append(Event(time, time, message.key, message.value, label=label))
    last = seconds(merged[-1].tick) if merged else 0.0
    controls = [message for message in played if message.kind == CONTROL]
    return with_pedals(notes, controls, seconds, last) + hits


def with_pedals(
    notes: list[tuple[int, Event]], controls: list[Message], seconds: _Clock, last: float
) -> list[Event]:
    """Notes, each given with its channel, and the presses that the controls make.

    A pedal that is never lifted ends with the last note or, if there is none, at `last`.
    """
    end = max((note.offset for _, note in notes), default=last)
    sustains = _presses(controls, SUSTAIN, seconds, end)
    events = sustains + _presses(controls, SOFT, seconds, end)
    for channel in {channel for channel, _ in notes}:
        own = [message for message in controls if message.channel == channel]
        presses = tuple(_presses(own, SUSTAIN, seconds, end, until_silenced=True))
        own_notes = [note for note_channel, note in notes if note_channel == channel]
        held = _held_by_sostenuto(own_notes, _presses(own, SOSTENUTO, seconds, end))
        has_own_presses = list(presses) != sustains
        for note in own_notes:
            fields = note.onset, note.offset, note.pitch, note.velocity
            if note.label is not None:
                events.append(note)
            elif note in held:
                events.append(SostenutoNote(*fields, presses=presses, held_until=held[note]))
            elif has_own_presses:
                events.append(ChannelNote(*fields, presses=presses))
            else:
                events.append(note)
    return events


def _held_by_sostenuto(notes: list[Event], presses: list[Event]) -> dict[Event, float]:
    """Until when each note is held. A press catches the keys that are down when it begins."""
    held = {}
    for track in by_track(notes).values() if presses else ():
        onsets = [note.onset for note in track]
        for press in presses:
            last_struck = bisect_right(onsets, press.onset) - 1
            if last_struck >= 0 and track[last_struck].offset > press.onset:
                # The key's damper stays up, so its further strikes are held too.
                for note in track[last_struck : bisect_right(onsets, press.offset)]:
                    held[note] = press.offset
    return held


def _clock(messages: list[Message], division: int) -> _Clock:
    if division < 0:  # SMPTE: frames a second in the high byte, negated, and ticks a frame
        frames = -(division >> 8)
        rate = (29.97 if frames == 29 else frames) * max(division & 0xFF, 1)
        return lambda tick: tick / rate
    ticks = [0]
    times = [0.0]
    steps = [0.5 / division]
    for message in messages:
        if message.status == TEMPO:
            times.append(times[-1] + (message.tick - ticks[-1]) * steps[-1])
            ticks.append(message.tick)
            steps.append(message.value / 1e6 / division)

    def seconds(tick: int) -> float:
        n = bisect_right(ticks, tick) - 1
        return times[n] + (tick - ticks[n]) * steps[n]

    return seconds


def _notes(
    messages: list[Message], track_ends: list[int], seconds: _Clock, labels: dict[int, str | None]
) -> Iterator[tuple[int, Event]]:
    """Each note with its channel."""
    held: dict[int, dict[int, list[Message]]] = defaultdict(dict)  # by channel and key

    def note(strike: Message, tick: int) -> tuple[int, Event]:
        times = seconds(strike.tick), seconds(tick)
        label = labels.get(strike.track)
        return strike.channel, Event(*times, strike.key, strike.value, label=label)

    for message in messages:
        keys = held[message.channel]
        if message.kind == _NOTE_ON and message.value:
            keys.setdefault(message.key, []).append(message)
        elif message.kind in (_NOTE_ON, _NOTE_OFF):
            strikes = keys.get(message.key, [])
            # Tracks that share a channel each release their own notes.
            own = [strike for strike in strikes if strike.track == message.track]
            # Some programs write a repeated note's strike before the earlier note's release.
            ended = {strike for strike in own or strikes if strike.tick < message.tick}
            yield from (note(strike, message.tick) for strike in strikes if strike in ended)
            gone = ended or set(own)
            keys[message.key] = [strike for strike in strikes if strike not in gone]
        elif message.kind == CONTROL and message.key in _NOTES_OFF:
            for key, strikes in keys.items():
                yield from (note(s, message.tick) for s in strikes if s.tick < message.tick)
                keys[key] = [strike for strike in strikes if strike.tick == message.tick]
    for keys in held.values():
        yield from (note(s, track_ends[s.track]) for strikes in keys.values() for s in strikes)


def _presses(
    controls: list[Message], pitch: int, seconds: _Clock, end: float, until_silenced: bool = False
) -> list[Event]:
    """A pedal is down while its controller is at least 64 on any channel.

    With `until_silenced`, All Sound Off divides a press in two, as it ends what the pedal holds.
    """
    presses = []
    start = None
    down: dict[int, bool] = {}
    for message in controls:
        if message.key in (-pitch, _RESET):
            down[message.channel] = message.key != _RESET and message.value >= 64
        silenced = until_silenced and message.key == _SOUND_OFF
        if start is not None and (silenced or not any(down.values())):
            presses.append(Event(start, seconds(message.tick), pitch, 127))
            start = None
        if start is None and any(down.values()):
            start = seconds(message.tick)
    presses += [] if start is None else [Event(start, end, pitch, 127)]
    return [press for press in presses if press.offset > press.onset]
