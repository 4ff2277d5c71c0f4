"""How many seconds each recording's labels are late."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from ..audio.recording import AUDIO_SUFFIXES
from ..host.files import composed
from ..host.text import check_version, read_json
from ..notes.performance import READ_SUFFIXES
from ..notes.tables import read_table


def latencies_of(labels: list[Path], path: Path) -> list[float]:
    """Each file's, from a table of names and seconds or the JSON of `evaluate --align`.

    Raises:
        ValueError: one is absent, given twice, or over a second.
    """
    known: dict[str, float] = {}
    rows = _of_evaluation(path) if path.suffix.lower() == ".json" else _of_table(path)
    for place, given, latency in rows:
        name = Path(given.replace("\\", "/"))
        is_file = name.suffix.lower() in AUDIO_SUFFIXES | set(READ_SUFFIXES)
        if not abs(latency) <= 1:
            raise ValueError(f"{place}: latency is {latency:g}; expected seconds, -1 to 1")
        stem = name.stem if is_file else name.name
        if known.setdefault(_key(stem), latency) != latency:
            raise ValueError(f"{place}: {stem} has another latency already; names must be unique")
    if absent := [file.stem for file in labels if _key(file.stem) not in known]:
        raise ValueError(f"{path} gives no latency for {', '.join(absent)}")
    return [known[_key(file.stem)] for file in labels]


def _key(name: str) -> str:
    return composed(name).casefold()


def _of_table(path: Path) -> Iterator[tuple[str, str, float]]:
    columns = {"name": ("file", "piece"), "latency": ("seconds",)}
    for row in read_table(path, columns, list(columns)):
        yield row.place, row.cells["name"], row.number("latency")


def _of_evaluation(path: Path) -> list[tuple[str, str, float]]:
    report = read_json(path)
    try:
        check_version(path, report["version"], 1)
        shifts = report["shifts"]  # those of zero are left out
        rows = [(f"{path}, {name}", name, -shifts.get(name, 0.0)) for name in report["files"]]
    except (KeyError, TypeError, AttributeError):
        shifts = None
    if not shifts:
        raise ValueError(f"{path} holds no shifts; write it with semicrf evaluate --align --json")
    return rows
