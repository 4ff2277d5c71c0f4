"""Pairing files by name: a recording with its labels, or an estimate with its reference."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from ..audio.recording import AUDIO_SUFFIXES
from ..host.files import composed, visible_files
from ..notes.performance import READ_SUFFIXES


def is_audio(path: Path) -> bool:
    return path.suffix.lower() in AUDIO_SUFFIXES


def bare_name(path: Path) -> Path:
    """The path without its suffix, which is what a recording and its labels have in common."""
    return Path(composed(path.with_suffix("")))


def stem_of(path: Path) -> str:
    """The file's name without folder or suffix, whichever way its accents are written."""
    return composed(path.stem)


def by_stem(paths: Iterable[Path]) -> defaultdict[str, list[Path]]:
    """Groups files that share a name, wherever they lie. An unknown name has an empty group."""
    groups = defaultdict(list)
    for path in paths:
        groups[stem_of(path)].append(path)
    return groups


def label_files(folder: Path) -> dict[Path, Path]:
    """For each bare name below the folder, the preferred file of events."""
    files = [path for path in visible_files(folder) if path.suffix.lower() in READ_SUFFIXES]
    files.sort(key=_rank, reverse=True)  # the preferred file comes last, and replaces the others
    by_name = {bare_name(path.relative_to(folder)): path for path in files}
    return dict(sorted(by_name.items()))


def preferred(labels: list[Path]) -> list[Path]:
    """The label files of the format that is read in preference to the other formats."""
    if len(labels) < 2:
        return labels
    best = min(map(_rank, labels))
    return [path for path in labels if _rank(path) == best]


def _rank(labels: Path) -> int:
    return READ_SUFFIXES.index(labels.suffix.lower())
