"""Events as CSV, as JSON and as MAPS-style note lists."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any, BinaryIO

from ..network.config import SOFT, SUSTAIN
from .events import Event, cut_at_restrike, in_order
from .files import check_version, read_json
from .tables import Row, read_table

JSON_VERSION = 1
_COLUMNS = {
    "onset": ("onset time", "start", "start time"),
    "offset": ("offset time", "end", "end time"),
    "pitch": ("midi pitch", "note"),
    "velocity": (),
    "confidence": (),
}
_REQUIRED = "onset", "offset", "pitch"


def write_csv(file: BinaryIO, events: Iterable[Event]) -> None:
    lines = [",".join(_COLUMNS)]
    for e in in_order(events):
        confidence = "" if e.confidence is None else f"{e.confidence:.6f}"
        lines.append(f"{e.onset:.6f},{e.offset:.6f},{e.pitch},{e.velocity},{confidence}")
    file.write("\n".join([*lines, ""]).encode())


def as_json(notes: Iterable[Event], pedals: Iterable[Event]) -> dict[str, Any]:
    return {
        "version": JSON_VERSION,
        "notes": list(map(asdict, notes)),
        "pedals": list(map(asdict, pedals)),
    }


def read_note_list(path: Path) -> list[Event]:
    """Raises ValueError, with the line, for a row that is no event."""
    return cut_at_restrike(map(_event, read_table(path, _COLUMNS, _REQUIRED)))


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
    return cut_at_restrike(events)


def _event(row: Row) -> Event:
    onset, offset, pitch = map(row.number, _REQUIRED)
    velocity = row.number("velocity") if row.cells.get("velocity") else 0.0
    confidence = row.number("confidence") if row.cells.get("confidence") else None
    if not 0 <= onset <= offset:
        raise ValueError(f"{row.place}: expected 0 <= onset <= offset, not {onset} and {offset}")
    if not pitch.is_integer() or not (0 <= pitch <= 127 or pitch in (SUSTAIN, SOFT)):
        raise ValueError(f"{row.place}: pitch is {pitch:g}; expected 0 to 127, -64 or -67")
    if not velocity.is_integer() or not 0 <= velocity <= 127:
        raise ValueError(f"{row.place}: velocity is {velocity:g}; expected a whole 0 to 127")
    return Event(onset, offset, int(pitch), int(velocity), confidence)
