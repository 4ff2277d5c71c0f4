"""Events as our CSV and JSON, and as the note lists of MAPS, MusicNet, mir_eval and basic-pitch."""

from __future__ import annotations

import math
import statistics
from collections.abc import Iterable
from pathlib import Path
from typing import Any, BinaryIO

from ..host.text import check_version, read_json
from .digit_groups import without_grouping
from .events import SOFT, SUSTAIN, Event, in_order
from .tables import Row, read_table

JSON_VERSION = 1
_FIELDS = "onset", "offset", "pitch", "velocity", "confidence"
_COLUMNS = {
    "onset": ("onset time", "start", "start time", "start time s"),
    "offset": ("offset time", "end", "end time", "end time s"),
    "pitch": ("midi pitch", "pitch midi", "note", "pitch hz", "frequency", "freq", "hz", "f0"),
    "velocity": (),
    "confidence": (),
    "pitch bend": (),  # basic-pitch's last column, of any number of values
    "start beat": (),  # MusicNet's, whose times are in samples
}
_MUSICNET_RATE = 44100
_REQUIRED = "onset", "offset", "pitch"


def write_csv(file: BinaryIO, events: Iterable[Event]) -> None:
    lines = [",".join(_FIELDS)]
    for e in in_order(events):
        confidence = "" if e.confidence is None else f"{e.confidence:.6f}"
        lines.append(f"{e.onset:.6f},{e.offset:.6f},{e.pitch},{e.velocity},{confidence}")
    file.write("\n".join([*lines, ""]).encode())


def as_json(notes: Iterable[Event], pedals: Iterable[Event]) -> dict[str, Any]:
    def entries(events: Iterable[Event]) -> list[dict[str, Any]]:
        return [{name: getattr(event, name) for name in _FIELDS} for event in events]

    return {"version": JSON_VERSION, "notes": entries(notes), "pedals": entries(pedals)}


def read_note_list(path: Path) -> list[Event]:
    """Raises ValueError, with the line, for a row that is no event."""
    rows = read_table(path, _COLUMNS, _REQUIRED, ragged="pitch bend")
    if not rows:
        return []
    rows = without_grouping(rows, ("onset", "offset"), "start beat" in rows[0].cells)
    rate = _time_unit(path, rows)
    in_hertz = _are_hertz([row.number("pitch") for row in rows])
    return [_event(row, rate, in_hertz) for row in rows]


def _time_unit(path: Path, rows: list[Row]) -> int:
    """How many make a second."""
    times = [(row.number("onset"), row.number("offset")) for row in rows]
    if not all(time.is_integer() for pair in times for time in pair):
        return 1
    if statistics.median(offset - onset for onset, offset in times) < 60:
        return 1
    if "start beat" in rows[0].cells:
        return _MUSICNET_RATE
    raise ValueError(
        f"{path}: most notes would last over a minute, so its times look like samples, ticks or "
        "milliseconds; expected seconds, or MusicNet's columns"
    )


def _note_number(hertz: float) -> float:
    return 69 + 12 * math.log2(hertz / 440)


def _are_hertz(pitches: list[float]) -> bool:
    """Whether these are frequencies, and not note numbers with a mistake among them."""
    strange = sum(pitch > 127 or not pitch.is_integer() for pitch in pitches)
    if not strange or min(pitches) <= 0:
        return False
    tempered = all(abs(number - round(number)) < 0.1 for number in map(_note_number, pitches))
    return tempered or (2 * strange > len(pitches) and max(pitches) > 127)


def read_json_events(path: Path) -> list[Event]:
    content = read_json(path)
    kinds = "notes", "pedals"
    if not isinstance(content, dict) or not all(isinstance(content.get(k), list) for k in kinds):
        raise ValueError(f'{path} is no transcription: expected lists of "notes" and "pedals"')
    check_version(path, content.get("version"), JSON_VERSION)
    events = []
    for kind in kinds:
        for n, entry in enumerate(content[kind]):
            place = f"{path}, {kind}[{n}]"
            if not isinstance(entry, dict) or any(entry.get(key) is None for key in _REQUIRED):
                raise ValueError(f"{place}: expected {', '.join(_REQUIRED)}")
            events.append(
                _event(Row(place, {k: str(v) for k, v in entry.items() if v is not None}))
            )
    return events


def _event(row: Row, rate: int = 1, in_hertz: bool = False) -> Event:
    onset, offset, pitch = map(row.number, _REQUIRED)
    pitch = float(round(_note_number(pitch))) if in_hertz else pitch
    velocity = row.number("velocity") if row.cells.get("velocity") else 0.0
    confidence = row.number("confidence") if row.cells.get("confidence") else None
    if not 0 <= onset <= offset:
        raise ValueError(f"{row.place}: expected 0 <= onset <= offset, not {onset} and {offset}")
    if not pitch.is_integer() or not (0 <= pitch <= 127 or pitch in (SUSTAIN, SOFT)):
        raise ValueError(f"{row.place}: pitch is {pitch:g}; expected 0 to 127, -64 or -67")
    if not velocity.is_integer() or not 0 <= velocity <= 127:
        raise ValueError(f"{row.place}: velocity is {velocity:g}; expected a whole 0 to 127")
    return Event(onset / rate, offset / rate, int(pitch), int(velocity), confidence)
