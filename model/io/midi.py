"""Standard MIDI files."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import accumulate
from pathlib import Path
from typing import Any, BinaryIO

import mido

from ..network.config import SOFT, SUSTAIN
from .events import Event, by_pitch, cut_at_restrike

MIN_TEMPO, MAX_TEMPO = 4.0, 1000.0  # a file cannot hold a beat longer than 16.7 s
MAX_MIDI_BYTES = 32 << 20
_TICKS_PER_BEAT = 960
_DRUM_CHANNEL = 9
_Timed = list[tuple[int, Any]]  # (tick, message)


def check_tempo(tempo: float) -> None:
    if not MIN_TEMPO <= tempo <= MAX_TEMPO:
        raise ValueError(
            f"tempo is {tempo}; expected {MIN_TEMPO:g} to {MAX_TEMPO:g} beats a minute"
        )


def write_midi(file: BinaryIO, events: Iterable[Event], tempo: float) -> None:
    """One piano track. `tempo`, in beats a minute, moves the bar lines and not the times."""
    check_tempo(tempo)
    beat = mido.bpm2tempo(tempo)
    # Slow tempos get more ticks, so that a tick stays near half a millisecond.
    resolution = _TICKS_PER_BEAT * math.ceil(120 / tempo)
    rate = resolution * 1e6 / beat
    timed = []
    for pitch, track in by_pitch(cut_at_restrike(events)).items():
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
        message.time, now = tick - now, tick
        track.append(message)
    mido.MidiFile(type=0, ticks_per_beat=resolution, tracks=[track]).save(file=file)


def read_midi(path: Path) -> list[Event]:
    """The notes and both pedals of all tracks, drums left out, with offsets at key release.

    Raises:
        ValueError: the file is not MIDI, or is damaged.
    """
    if path.stat().st_size > MAX_MIDI_BYTES:
        raise ValueError(f"{path} is larger than the limit of {MAX_MIDI_BYTES >> 20} MB for MIDI")
    try:
        midi = mido.MidiFile(path, clip=True)
    except Exception as error:  # mido raises many kinds
        reason = str(error) or "it ends too early"
        raise ValueError(f"{path} is not a readable MIDI file: {reason}") from None
    if midi.type == 2 or midi.ticks_per_beat == 0:
        raise ValueError(f"{path} has no single time line (MIDI type 2, or no ticks per beat)")
    tracks = [list(zip(accumulate(m.time for m in t), t, strict=True)) for t in midi.tracks]
    merged = sorted((item for track in tracks for item in track), key=lambda item: item[0])
    seconds = _clock(merged, midi.ticks_per_beat)
    notes = [note for track in tracks for note in _notes(track, seconds)]
    end = max((note.offset for note in notes), default=seconds(merged[-1][0]) if merged else 0)
    pedals = [press for pitch in (SUSTAIN, SOFT) for press in _presses(merged, pitch, seconds, end)]
    return cut_at_restrike(notes + pedals)


def _clock(messages: _Timed, division: int) -> Callable[[int], float]:
    """Converts ticks to seconds."""
    if division < 0:  # SMPTE: frames a second in the high byte, negated, and ticks a frame
        frames = -(division >> 8)
        rate = (29.97 if frames == 29 else frames) * max(division & 0xFF, 1)
        return lambda tick: tick / rate
    ticks, times, steps = [0], [0.0], [0.5 / division]
    for tick, message in messages:
        if message.type == "set_tempo":
            times.append(times[-1] + (tick - ticks[-1]) * steps[-1])
            ticks.append(tick)
            steps.append(message.tempo / 1e6 / division)

    def seconds(tick: int) -> float:
        n = bisect_right(ticks, tick) - 1
        return times[n] + (tick - ticks[n]) * steps[n]

    return seconds


def _notes(track: _Timed, seconds: Callable[[int], float]) -> list[Event]:
    notes: list[Event] = []
    held: dict[tuple[int, int], list[tuple[int, int]]] = defaultdict(list)

    def release(key: tuple[int, int], tick: int) -> None:
        ended = [strike for strike in held[key] if strike[0] < tick]
        notes.extend(Event(seconds(start), seconds(tick), key[1], v) for start, v in ended)
        # Some programs write a repeated note's strike before the earlier note's release.
        held[key] = held[key][len(ended) :] if ended else []

    for tick, message in track:
        if message.type in ("note_on", "note_off") and message.channel != _DRUM_CHANNEL:
            if message.type == "note_on" and message.velocity:
                held[message.channel, message.note].append((tick, message.velocity))
            else:
                release((message.channel, message.note), tick)
    for key in held:
        release(key, track[-1][0])
    return notes


def _presses(
    messages: _Timed, pitch: int, seconds: Callable[[int], float], end: float
) -> list[Event]:
    """A pedal is down while its controller is at least 64 on any channel."""
    presses, start = [], None
    down: dict[int, bool] = {}
    for tick, message in messages:
        if message.is_cc(-pitch) and message.channel != _DRUM_CHANNEL:
            down[message.channel] = message.value >= 64
            if start is None and any(down.values()):
                start = seconds(tick)
            elif start is not None and not any(down.values()):
                presses.append(Event(start, seconds(tick), pitch, 127))
                start = None
    return presses if start is None else [*presses, Event(start, end, pitch, 127)]
