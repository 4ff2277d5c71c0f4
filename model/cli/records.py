"""What made each transcription in a folder, so that a later command can tell whether to reuse it.

A record is a small JSON file in the hidden folder `.semicrf` beside its transcription. It counts
only while that transcription is unchanged.
"""

from __future__ import annotations

import hashlib
import itertools
import logging
from argparse import Namespace
from pathlib import Path
from typing import Any

from ..host.devices import precision_named
from ..host.files import atomic_write, composed, file_digest, write_json
from ..host.text import check_version, read_json
from ..weights.loading import weights_digest
from .jobs import Job

VERSION = 1
FOLDER = ".semicrf"
# The flags that change a transcription, with the values that a command without them has.
_FLAGS = {
    **dict.fromkeys(["mode", "precision", "tuning", "segment_seconds", "step_seconds"]),
    **dict.fromkeys(["audio_track", "start", "end", "offsets"]),
    **dict.fromkeys(["min_confidence", "min_duration", "min_velocity"], 0),
}

Settings = dict[str, Any]

log = logging.getLogger(__name__)


def settings_of(arguments: Namespace) -> Settings:
    flags = {name: getattr(arguments, name, default) for name, default in _FLAGS.items()}
    flags["precision"] = precision_named(arguments.precision)
    return {"weight": weights_digest(arguments.weight, arguments.conf), **flags}


def write_record(job: Job, settings: Settings) -> None:
    """For a transcription that has just been written."""
    record = {"version": VERSION, "digest": file_digest(job.output), "settings": settings}
    if job.audio.is_file():  # a pipe cannot be read again
        record["audio"] = {"stamp": _stamp(job.audio), "digest": file_digest(job.audio)}
    write_json(_record_path(job.output), record)


def check_reusable(jobs: list[Job], settings: Settings) -> None:
    """Raises ValueError if the existing output of any of these jobs was made in another way."""
    unrecorded = []
    stale = []
    for job in jobs:
        record = _read_record(job.output)
        if record is None:
            unrecorded.append(job.output)
        elif differences := _differences(record, job, settings):
            stale.append(f"{job.output} was made with {' and '.join(differences)}")
    if stale:
        others = f", as were {len(stale) - 1} more" if len(stale) > 1 else ""
        raise ValueError(f"{stale[0]}{others}. Use another folder, or delete those files")
    if unrecorded:
        log.warning(
            "%d existing transcriptions, such as %s, have no record of what made them, or were "
            "edited since. They are used as they are",
            len(unrecorded),
            unrecorded[0],
        )


def keep_labels(job: Job) -> None:
    """A file beside its recording that no record accounts for may be that recording's labels."""
    output = job.output
    if not output.is_file() or not output.parent.samefile(job.audio.parent):
        return
    if _read_record(output) is None:
        names = (f"{output.name}.{number}.bak" for number in itertools.count(1))
        backup = next(path for path in map(output.with_name, names) if not path.exists())
        with atomic_write(backup) as file:
            file.write(output.read_bytes())
        log.warning("%s may hold the recording's labels, so it is kept as %s", output, backup.name)


def _record_path(output: Path) -> Path:
    """Named by a hash, since the output's own name may be as long as a name can be."""
    name = hashlib.sha256(ascii(composed(output.name)).encode()).hexdigest()[:32]
    return output.parent / FOLDER / f"{name}.record"


def _read_record(output: Path) -> dict[str, Any] | None:
    path = _record_path(output)
    try:
        record = read_json(path)
    except (OSError, ValueError):
        return None
    if not isinstance(record, dict) or "settings" not in record:
        return None
    check_version(path, record.get("version"), VERSION)
    return record if record.get("digest") == file_digest(output) else None


def _differences(record: dict[str, Any], job: Job, settings: Settings) -> list[str]:
    differences = []
    for name, value in settings.items():
        earlier = record["settings"].get(name, value)
        if earlier == value:
            continue
        flag = f"--{name.replace('_', '-')}"
        if name == "weight":
            differences.append("other weights")
        else:
            differences.append(f"no {flag}" if earlier is None else f"{flag} {earlier}")
    if "audio" in record and job.audio.is_file() and not _is_same(record["audio"], job.audio):
        differences.append(f"another recording than {job.audio}")
    return differences


def _is_same(recorded: dict[str, Any], audio: Path) -> bool:
    """The stamp spares reading the file, unless it was copied or touched."""
    return recorded["stamp"] == _stamp(audio) or recorded["digest"] == file_digest(audio)


def _stamp(path: Path) -> list[int]:
    status = path.stat()
    return [status.st_size, status.st_mtime_ns]
