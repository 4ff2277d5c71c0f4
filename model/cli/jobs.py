"""Which files to transcribe, and where each result goes."""

from __future__ import annotations

import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ..audio.recording import AUDIO_SUFFIXES
from ..host.files import all_files, composed, is_hidden
from ..notes.performance import READ_SUFFIXES, WRITTEN_SUFFIXES

log = logging.getLogger(__name__)


class Job(NamedTuple):
    audio: Path
    output: Path


def plan_jobs(inputs: Sequence[Path], output: Path, suffix: str | None = None) -> list[Job]:
    """Maps files and folders to one output file, or into a folder, keeping subfolders.

    Raises:
        ValueError: there is no audio, or two inputs would have the same output.
    """
    found = [(audio, name) for source in inputs for audio, name in _expand(source)]
    if not found:
        raise ValueError(f"no audio files were found in {', '.join(map(str, inputs))}")
    given = output.suffix.lower()
    if given in WRITTEN_SUFFIXES and not output.is_dir():
        if suffix is not None and not given.startswith(suffix):
            raise ValueError(f"{output} does not end in {suffix}, the format asked for")
        jobs = [Job(audio, output) for audio, _ in found]
    elif output.is_file() or (given[1:2].isalpha() and not output.is_dir()):
        raise ValueError(
            f"{output} cannot be the output: expected a folder (make it first if its name has a "
            f"dot), or a name ending in {', '.join(WRITTEN_SUFFIXES)}"
        )
    else:
        jobs = [Job(audio, output / name.with_suffix(suffix or ".mid")) for audio, name in found]
    # Some file systems ignore case and Unicode form, and an output may be a link to another.
    claimed: dict[str, Job] = {}
    for job in jobs:
        other = claimed.setdefault(composed(os.path.realpath(job.output)).casefold(), job)
        if other.audio.resolve() != job.audio.resolve():
            raise ValueError(
                f"{other.audio} and {job.audio} would both be written to {job.output}; "
                "give an output folder, and the inputs different names"
            )
    return list(claimed.values())


def _expand(source: Path) -> list[tuple[Path, Path]]:
    """(audio, its name below the output folder)"""
    if not source.is_dir():
        return [(source, Path(source.name))]
    found = all_files(source)
    files = [path for path in found if not is_hidden(path.name)]
    # A Mac keeps a file's attributes in a ._ file of the same suffix.
    hidden = [path for path in found if is_hidden(path.name) and not path.name.startswith("._")]
    if sounds := [str(path) for path in hidden if path.suffix.lower() in AUDIO_SUFFIXES]:
        log.info("Hidden, and left out unless named: %s", ", ".join(sounds))
    known = AUDIO_SUFFIXES | set(READ_SUFFIXES)
    if others := [str(path) for path in files if path.suffix.lower() not in known]:
        log.info("Not named like audio, and left out: %s", ", ".join(others))
    return [(f, f.relative_to(source)) for f in files if f.suffix.lower() in AUDIO_SUFFIXES]


def divide(seconds: Sequence[float], count: int) -> list[int]:
    """Each file's process: the longest file first, to the process with the least so far.

    Every process works out the same division by itself.
    """
    loads = [0.0] * count
    owners = [0] * len(seconds)
    for n in sorted(range(len(seconds)), key=lambda n: -seconds[n]):
        owners[n] = loads.index(min(loads))
        loads[owners[n]] += max(seconds[n], 1)
    return owners
