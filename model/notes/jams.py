"""The notes, or else the named events, of a JAMS file (Humphrey et al., ISMIR 2014)."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from .tables import Row

_NOTES = {"note_midi": "midi", "note_hz": "hertz"}  # each namespace, and the column of its values
_NAMED = "tag_", "segment_", "scaper", "sound_event"  # the starts of other namespaces


def jams_rows(path: Path, annotations: Any) -> list[Row]:
    """As the rows of a note list. Beats, chords, keys and contours are passed over."""
    if not isinstance(annotations, list) or not all(isinstance(x, dict) for x in annotations):
        raise ValueError(f"{path} is no JAMS file: expected a list of annotations")
    namespaces = [str(annotation.get("namespace")) for annotation in annotations]
    column = next((_NOTES[name] for name in _NOTES if name in namespaces), "label")
    wanted = [
        number
        for number, name in enumerate(namespaces)
        if _NOTES.get(name, "label" if name.startswith(_NAMED) else None) == column
    ]
    if not wanted:
        found = ", ".join(sorted(set(namespaces))) or "none"
        raise ValueError(f"{path} has no annotation of notes, tags or segments; it has {found}")
    rows = []
    for number in wanted:
        for index, observation in enumerate(_observations(annotations[number].get("data", []))):
            place = f"{path}, annotations[{number}].data[{index}]"
            if not isinstance(observation, dict):
                raise ValueError(f"{place}: expected time, duration and value")
            value = observation.get("value")
            if isinstance(value, dict):  # Scaper's
                value = value.get("label")
            cells = {"onset": observation.get("time"), "duration": observation.get("duration")}
            cells[column] = value
            rows.append(
                Row(place, {name: "" if x is None else str(x) for name, x in cells.items()})
            )
    return rows


def _observations(data: Any) -> list[Any]:
    """An annotation holds a list of them, or a list for each of their fields."""
    if isinstance(data, dict) and all(isinstance(column, list) for column in data.values()):
        return [dict(zip(data, row, strict=True)) for row in zip(*data.values(), strict=False)]
    return data if isinstance(data, list) else [None]
