"""Events as our CSV and JSON, and as the tables and JAMS files of public data sets."""

from __future__ import annotations

import csv
import io
import re
import statistics
import unicodedata
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path
from typing import Any, BinaryIO

from ..host.text import check_version, is_version, read_json
from .digit_groups import without_grouping
from .drums import drum_key
from .events import SOFT, SUSTAIN, Event, in_order
from .jams import jams_rows
from .pitches import as_note_numbers
from .tables import Row, is_number, read_table

JSON_VERSION = 2  # version 1 has no labels, and no events without a length
_FIELDS = "onset", "offset", "pitch", "velocity", "confidence"
_COLUMNS = {
    "onset": ("onset time", "start", "start time", "start time s", "time", "begin time"),
    "offset": ("offset time", "end", "end time", "end time s"),
    "duration": ("length", "dur"),
    "pitch": ("note",),
    "midi": ("midi pitch", "pitch midi", "midi note", "note number"),
    "hertz": ("pitch hz", "frequency", "freq", "hz", "f0"),
    "label": ("name", "event label", "class", "drum"),
    "velocity": (),
    "confidence": (),
    "file": ("filename",),  # DCASE's
    "pitch bend": (),  # basic-pitch's last column, of any number of values
    "start beat": (),  # MusicNet's, whose times are in samples
}
_PITCH_COLUMNS = "midi", "pitch", "hertz"  # the earlier is preferred
_MUSICNET_RATE = 44100
_NO_NUMBER = re.compile(r"#|(nan|n/?a|-?inf)$", re.IGNORECASE)  # where a pitch is missing
_LOWEST_HERTZ = 20
_CONTOUR_STEP = 0.025  # seconds; rows that follow each other so closely are frames, and not events


def write_csv(file: BinaryIO, events: Iterable[Event]) -> None:
    events = in_order(events)
    has_labels = any(event.label is not None for event in events)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*_FIELDS, "label"] if has_labels else _FIELDS)
    for event in events:
        confidence = "" if event.confidence is None else f"{event.confidence:.6f}"
        row = [f"{event.onset:.6f}", f"{event.offset:.6f}", event.pitch, event.velocity, confidence]
        writer.writerow([*row, event.label] if has_labels else row)
    file.write(text.getvalue().encode())


def as_json(notes: list[Event], pedals: list[Event]) -> dict[str, Any]:
    """As the earliest version that can say it."""

    def entry(event: Event) -> dict[str, Any]:
        fields = _FIELDS if event.label is None else (*_FIELDS, "label")
        return {name: getattr(event, name) for name in fields}

    is_plain = all(note.label is None and not note.is_hit for note in notes)
    return {
        "version": 1 if is_plain else JSON_VERSION,
        "notes": list(map(entry, notes)),
        "pedals": list(map(entry, pedals)),
    }


def read_note_list(path: Path) -> list[Event]:
    """Raises ValueError, with the line, for a row that is no event."""
    required = [["onset"], ["pitch", "midi", "hertz", "label"]]
    rows = read_table(path, _COLUMNS, required, ragged="pitch bend", unnamed=_unnamed_columns)
    if not rows:
        return []
    if len(files := {row.cells.get("file") for row in rows}) > 1:
        raise ValueError(f"{path} labels {len(files)} recordings; expected a file for each")
    rows = _as_meant(path, rows)
    if "offset" not in rows[0].cells:
        return _events(path, rows)
    rows = without_grouping(rows, ("onset", "offset"), "start beat" in rows[0].cells)
    return _events(path, rows, _time_unit(path, rows))


def _unnamed_columns(cells: list[str]) -> list[str] | None:
    """For the first row of a table without a header: one or two times and a name, or numbers."""
    numbers = next((n for n, cell in enumerate(cells) if not is_number(cell)), len(cells))
    if numbers == len(cells):
        return ["onset", "pitch"] if numbers == 2 else list(_FIELDS)
    return {1: ["onset", "label"], 2: ["onset", "offset", "label"]}.get(numbers)


def _as_meant(path: Path, rows: list[Row]) -> list[Row]:
    """Renames the columns that only all rows together explain."""
    columns = list(rows[0].cells)
    if "label" in columns and not any(column in columns for column in _PITCH_COLUMNS):
        labels = [row.cells.get("label", "") for row in rows]
        is_mistake = all(is_number(label) or _NO_NUMBER.match(label) for label in labels)
        is_mistake &= not rows[0].has_header
        return _renamed(rows, {"label": "pitch"}) if is_mistake else rows
    if columns == ["onset", "pitch"] and not rows[0].has_header:
        if not all(row.number("pitch").is_integer() for row in rows):
            raise ValueError(
                f"{path} has two columns of numbers, which could be a pitch contour or times "
                "without a pitch; expected a time and a name, or onset, offset and pitch"
            )
    elif columns == ["onset", "offset", "pitch"] and not rows[0].has_header:
        thirds = [row.number("pitch") for row in rows]
        are_durations = statistics.median(thirds) < 12 and not all(map(float.is_integer, thirds))
        if are_durations and min(row.number("offset") for row in rows) > _LOWEST_HERTZ:
            return _renamed(rows, {"offset": "pitch", "pitch": "duration"})
    if "offset" not in columns and "duration" not in columns and _is_contour(rows):
        raise ValueError(f"{path} has a row for every frame, as a pitch contour; expected events")
    return rows


def _renamed(rows: list[Row], names: dict[str, str]) -> list[Row]:
    return [
        row._replace(cells={names.get(name, name): text for name, text in row.cells.items()})
        for row in rows
    ]


def _is_contour(rows: list[Row]) -> bool:
    times = sorted(row.number("onset") for row in rows)
    steps = [later - earlier for earlier, later in pairwise(times)]
    return len(steps) >= 10 and 0 < min(steps) <= statistics.median(steps) < _CONTOUR_STEP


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


def read_json_events(path: Path) -> list[Event]:
    """Ours, or JAMS."""
    content = read_json(path)
    if isinstance(content, dict) and "annotations" in content:
        return _events(path, jams_rows(path, content["annotations"]))
    kinds = "notes", "pedals"
    if not isinstance(content, dict) or not all(isinstance(content.get(k), list) for k in kinds):
        raise ValueError(f'{path} is no transcription: expected lists of "notes" and "pedals"')
    if not is_version(content.get("version"), 1):
        check_version(path, content.get("version"), JSON_VERSION)
    events = []
    required = _FIELDS[:3]
    for kind in kinds:
        for number, entry in enumerate(content[kind]):
            place = f"{path}, {kind}[{number}]"
            if not isinstance(entry, dict) or any(entry.get(key) is None for key in required):
                raise ValueError(f"{place}: expected {', '.join(required)}")
            row = Row(place, {key: str(value) for key, value in entry.items() if value is not None})
            events.append(_event(row, row.number("pitch")))
    return events


def _events(path: Path, rows: list[Row], rate: int = 1) -> list[Event]:
    column = next((name for name in _PITCH_COLUMNS if rows and name in rows[0].cells), None)
    if column is None:
        pitches = [float(drum_key(_name(row)) or 0) for row in rows]
    else:
        pitches = as_note_numbers(path, [row.number(column) for row in rows], column)
    return [_event(row, pitch, rate) for row, pitch in zip(rows, pitches, strict=True)]


def _name(row: Row) -> str:
    if not row.cells.get("label"):
        raise ValueError(f"{row.place}: expected a name or a pitch")
    return row.cells["label"]


def _event(row: Row, pitch: float, rate: int = 1) -> Event:
    onset = row.number("onset")
    if "offset" in row.cells:
        offset = row.number("offset")
    else:
        offset = onset + (row.number("duration") if "duration" in row.cells else 0.0)
    velocity = row.number("velocity") if row.cells.get("velocity") else 0.0
    confidence = row.number("confidence") if row.cells.get("confidence") else None
    if not 0 <= onset <= offset:
        hint = "" if row.has_header else ". Columns in another order need a header"
        raise ValueError(
            f"{row.place}: expected 0 <= onset <= offset, not {onset} and {offset}{hint}"
        )
    if not pitch.is_integer() or not (0 <= pitch <= 127 or pitch in (SUSTAIN, SOFT)):
        raise ValueError(f"{row.place}: pitch is {pitch:g}; expected 0 to 127, -64 or -67")
    if not velocity.is_integer() or not 0 <= velocity <= 127:
        raise ValueError(f"{row.place}: velocity is {velocity:g}; expected a whole 0 to 127")
    label = unicodedata.normalize("NFC", row.cells.get("label", "")) or None
    return Event(onset / rate, offset / rate, int(pitch), int(velocity), confidence, label)
