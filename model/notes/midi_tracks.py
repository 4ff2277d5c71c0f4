"""The messages of a Standard MIDI File.

Libraries refuse a whole file for a meta event or a chunk that they do not know, where the
specification tells a reader to pass over it. Only notes, controllers, tempos and the labels that we
write are needed here.
"""

from __future__ import annotations

import logging
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

MAX_MIDI_BYTES = 32 << 20
# Meta events, written as statuses.
TEMPO = 0xFF51
END = 0xFF2F
TEXT = 0xFF01
LABEL_PREFIX = b"label: "  # of a text that names the events of its track, in UTF-8

_DEFAULT_TEMPO = 500_000
_SYSTEM_BYTES = {0xF1: 1, 0xF2: 2, 0xF3: 1}  # not meant for files, but some hold them

log = logging.getLogger(__name__)


class Message(NamedTuple):
    tick: int
    track: int
    status: int
    key: int = 0  # a note or a controller
    value: int = 0  # a velocity, a controller's value, or microseconds a beat
    label: str | None = None

    @property
    def kind(self) -> int:
        return self.status & 0xF0

    @property
    def channel(self) -> int:
        return self.status & 0x0F


def is_midi(head: bytes) -> bool:
    """Bare, in a RIFF wrapper, or after a MacBinary header."""
    return b"MThd" in (head[:4], head[128:132]) or (head[:4], head[8:12]) == (b"RIFF", b"RMID")


def read_tracks(path: Path) -> tuple[int, list[list[Message]]]:
    """The header's division of time, and each track's messages, of which the last is END.

    The tracks of type 2 are pieces of their own, and come one after the other.
    """
    if path.stat().st_size > MAX_MIDI_BYTES:
        raise ValueError(f"{path} is larger than the limit of {MAX_MIDI_BYTES >> 20} MB for MIDI")
    data = path.read_bytes()
    tracks: list[list[Message]] = []
    try:
        if (start := data.find(b"MThd")) < 0:
            raise ValueError("it has no MThd header")
        size, kind, count, division = struct.unpack_from(">IHHh", data, start + 4)
        if division == 0:
            raise ValueError("it has no ticks per beat")
        for body in _track_chunks(data, start + 8 + size):
            first = tracks[-1][-1].tick if kind == 2 and tracks else 0
            reset = [Message(first, len(tracks), TEMPO, 0, _DEFAULT_TEMPO)] * (kind == 2)
            tracks.append([*reset, *_messages(body, len(tracks), first)])
        if count and not tracks:
            raise IndexError
    except (IndexError, struct.error, ValueError) as error:
        reason = error if isinstance(error, ValueError) else "it ends too early"
        raise ValueError(f"{path} is not a readable MIDI file: {reason}") from None
    if len(tracks) < count:
        log.warning("%s holds %d of the %d tracks that it announces", path, len(tracks), count)
    return division, tracks


def _track_chunks(data: bytes, position: int) -> Iterator[bytes]:
    while position + 8 <= len(data):
        name, size = struct.unpack_from(">4sI", data, position)
        start = position + 8
        stop = position + 8 + size
        if name == b"MTrk":
            # A wrong size shows as a track that does not close with End of Track.
            if data[stop - 3 : stop] != b"\xff\x2f\0":
                close = data.rfind(b"\xff\x2f\0", start, _next_track(data, start))
                stop = stop if close < 0 else close + 3
            if stop > len(data):
                raise IndexError
            yield data[start:stop]
        elif not name.isalnum() or stop > len(data):  # padding, or junk
            stop = _next_track(data, position + 1)
        position = stop


def _next_track(data: bytes, start: int) -> int:
    """Where the next track begins, or else where the data ends."""
    position = data.find(b"MTrk", start)
    return len(data) if position < 0 else position


def _number(data: bytes, position: int) -> tuple[int, int]:
    """A variable-length quantity, and the position after it."""
    value = 0
    for place in range(position, position + 5):
        value = value << 7 | data[place] & 0x7F
        if data[place] < 0x80:
            return value, place + 1
    raise ValueError("a time or a length has more than five bytes")


def _messages(data: bytes, track: int, tick: int) -> Iterator[Message]:
    position = 0
    running = None
    while position < len(data):
        delta, position = _number(data, position)
        tick += delta
        # Programs carry the running status over meta events and system exclusives.
        status = data[position] if data[position] >= 0x80 else running
        position += data[position] >= 0x80
        if status is None:
            raise ValueError(f"track {track + 1} has data before its first status byte")
        if status < 0xF0:
            running = status
            count = 1 if 0xC0 <= status < 0xE0 else 2
            key = data[position]
            value = data[position + count - 1]
            yield Message(tick, track, status, min(key, 127), min(value, 127))
        elif status in (0xF0, 0xF7, 0xFF):
            kind = status << 8 | data[position]
            count, position = _number(data, position + (status == 0xFF))
            content = data[position : position + count]
            if kind == TEMPO and count >= 3 and (beat := int.from_bytes(content[:3])):
                yield Message(tick, track, TEMPO, 0, beat)
            elif kind == TEXT and content.startswith(LABEL_PREFIX):
                label = content.removeprefix(LABEL_PREFIX).decode(errors="replace")
                yield Message(tick, track, TEXT, label=label or None)
        else:
            count = _SYSTEM_BYTES.get(status, 0)
        position += count
    yield Message(tick, track, END)
