"""Standard MIDI files."""

from __future__ import annotations

import logging
import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import mido

from .events import (
    SOFT,
    SOSTENUTO,
    SUSTAIN,
    ChannelNote,
    Event,
    SostenutoNote,
    by_pitch,
    cut_at_restrike,
)
from .midi_tracks import TEMPO, Message, read_tracks

MIN_TEMPO = 4.0  # a file cannot hold a beat longer than 16.7 s
MAX_TEMPO = 1000.0
_TICKS_PER_BEAT = 960
_MOST_TICKS = 9_990_000  # pretty_midi refuses a file that reaches ten million
_LONGEST_LIMITED = 12 * 3600  # seconds; past this, keeping to that limit would move notes too far
_DRUM_CHANNEL = 9
_NOTE_OFF = 0x80
_NOTE_ON = 0x90
CONTROL = 0xB0
_SOUND_OFF = 120
_RESET = 121
_NOTES_OFF = _SOUND_OFF, 123, 124, 125, 126, 127  # every change of mode implies All Notes Off
_Clock = Callable[[int], float]  # from ticks to seconds

log = logging.getLogger(__name__)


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


def write_midi(file: BinaryIO, events: Iterable[Event], tempo: float) -> None:
    """One piano track. `tempo`, in beats a minute, moves the bar lines and not the times."""
    check_tempo(tempo)
    events = cut_at_restrike(events)
    beat = mido.bpm2tempo(tempo)
    resolution = ticks_per_beat(tempo, max((event.offset for event in events), default=0.0))
    rate = resolution * 1e6 / beat
    timed = []
    for pitch, track in by_pitch(events).items():
        end = 0
        for event in track:
            start = max(end, round(event.onset * rate))
            end = max(start + 1, round(event.offset * rate))
            if pitch < 0:
                down, up = (
                    mido.Message("control_change", control=-pitch, value=v) for v in (127, 0)
                )
            else:
                down = mido.Message("note_on", note=pitch, velocity=max(event.velocity, 1))
                up = mido.Message("note_off", note=pitch, velocity=0)
            timed += [(start, 1, down), (end, 0, up)]  # at one tick, releases come first
    track = mido.MidiTrack(
        [mido.MetaMessage("set_tempo", tempo=beat), mido.Message("program_change")]
    )
    now = 0
    for tick, _, message in sorted(timed, key=lambda item: item[:2]):
        message.time = tick - now
        now = tick
        track.append(message)
    mido.MidiFile(type=0, ticks_per_beat=resolution, tracks=[track]).save(file=file)


def read_midi(path: Path) -> list[Event]:
    """The notes and both pedals of all tracks, drums left out, with offsets at key release.

    Notes of one pitch may overlap.

    Raises:
        ValueError: the file is not MIDI, or is damaged.
    """
    division, tracks = read_tracks(path)
    merged = sorted((message for track in tracks for message in track), key=lambda m: m.tick)
    seconds = _clock(merged, division)
    played = [m for m in merged if m.status < 0xF0 and m.channel != _DRUM_CHANNEL]
    notes = list(_notes(played, [track[-1].tick for track in tracks], seconds))
    if not notes and any(m.status == _NOTE_ON + _DRUM_CHANNEL for m in merged):
        log.warning("%s has only drums (channel 10), which are left out", path)
    last = seconds(merged[-1].tick) if merged else 0.0
    controls = [message for message in played if message.kind == CONTROL]
    return with_pedals(notes, controls, seconds, last)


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
            if note in held:
                events.append(SostenutoNote(*fields, presses=presses, held_until=held[note]))
            elif has_own_presses:
                events.append(ChannelNote(*fields, presses=presses))
            else:
                events.append(note)
    return events


def _held_by_sostenuto(notes: list[Event], presses: list[Event]) -> dict[Event, float]:
    """Until when each note is held. A press catches the keys that are down when it begins."""
    held = {}
    for track in by_pitch(notes).values() if presses else ():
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
    messages: list[Message], track_ends: list[int], seconds: _Clock
) -> Iterator[tuple[int, Event]]:
    """Each note with its channel."""
    held: dict[int, dict[int, list[Message]]] = defaultdict(dict)  # by channel and key

    def note(strike: Message, tick: int) -> tuple[int, Event]:
        return strike.channel, Event(seconds(strike.tick), seconds(tick), strike.key, strike.value)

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
