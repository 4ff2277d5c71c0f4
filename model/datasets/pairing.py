"""Which estimate belongs to which reference, and what else is known of each recording."""

from __future__ import annotations

import functools
from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

from ..audio.recording import AUDIO_SUFFIXES
from ..host.files import composed
from .corpus import Piece, bare_name, label_files, preferred, read_corpus
from .latencies import latencies_of


class Pair(NamedTuple):
    name: str
    estimate: Path
    reference: Path


class Pairing(NamedTuple):
    pairs: list[Pair]
    unpaired: list[Path]


def pieces_of(dataset: Path, split: str | None) -> list[Piece]:
    pieces = [piece for piece in read_corpus(dataset).pieces if split in (None, piece.split)]
    if not pieces:
        raise ValueError(
            f"{dataset} has no recordings with labels" + f" in a {split} split" * bool(split)
        )
    return pieces


def pair_files(estimate: Path, reference: Path, split: str | None = None) -> Pairing:
    """Pairs two files, or the files of two folders by their paths or else their names."""
    for path in estimate, reference:
        if not path.exists():
            raise FileNotFoundError(f"{path} does not exist")
    if estimate.is_file() and reference.is_file():
        return Pairing([Pair(estimate.name, estimate, reference)], [])
    estimates, references = _by_name(estimate), _by_name(reference)
    if split is not None:
        wanted = {piece.labels for piece in pieces_of(reference, split)}
        references = {name: path for name, path in references.items() if path in wanted}
        absent = sorted(wanted - set(references.values()))
        references |= {bare_name(path.relative_to(reference)): path for path in absent}
    partners = {name: name for name in estimates if name in references}
    left, right = estimates.keys() - partners.keys(), references.keys() - partners.keys()
    counts, namesakes = Counter(name.name for name in left), defaultdict[str, dict](dict)
    for name in right:
        namesakes[name.name][references[name]] = name
    for name in left:
        found = namesakes[name.name]
        best = list(found) if len(found) == 1 else preferred(found)
        if counts[name.name] == len(best) == 1:
            partners[name] = found[best[0]]
    root = estimate if estimate.is_dir() else estimate.parent
    pairs = [
        Pair(estimates[ours].relative_to(root).as_posix(), estimates[ours], references[theirs])
        for ours, theirs in sorted(partners.items())
    ]
    used = {path for pair in pairs for path in pair[1:]}
    return Pairing(pairs, [p for p in (*estimates.values(), *references.values()) if p not in used])


def _by_name(path: Path) -> dict[Path, Path]:
    if path.is_file():
        return {bare_name(Path(path.name)): path}
    return label_files(path)


def find_audio(pairs: list[Pair], reference: Path) -> list[Path | None]:
    """Each reference's recording: beside it, its partner in the data set, or in a sibling."""

    @functools.cache
    def recordings(folder: Path, pattern: str) -> dict[str, list[Path]]:
        by_name = defaultdict(list)
        for file in sorted(folder.glob(pattern)):
            if file.suffix.lower() in AUDIO_SUFFIXES:
                by_name[composed(file.stem)].append(file)
        return by_name

    @functools.cache
    def in_data_set() -> dict[Path, Path]:
        pieces = read_corpus(reference).pieces if reference.is_dir() else []
        return {piece.labels: piece.audio for piece in pieces}

    def find(path: Path) -> Path | None:
        name = composed(path.stem)
        if beside := recordings(path.parent, "*")[name]:
            return beside[0]
        if path in in_data_set():
            return in_data_set()[path]
        siblings = recordings(path.absolute().parent.parent, "*/*")[name]
        return siblings[0] if len(siblings) == 1 else None

    return [find(pair.reference) for pair in pairs]


def read_latencies(path: Path, pairs: list[Pair]) -> list[float]:
    return latencies_of([pair.reference for pair in pairs], path)
