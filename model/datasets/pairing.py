"""Which estimate belongs to which reference, and what else is known of each recording."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import NamedTuple

from .corpus import Piece, read_corpus
from .latencies import latencies_of
from .names import bare_name, by_stem, is_audio, label_files, preferred, stem_of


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
        where = f" in a {split} split" if split else ""
        raise ValueError(f"{dataset} has no recordings with labels{where}")
    return pieces


def pair_files(estimate: Path, reference: Path, split: str | None = None) -> Pairing:
    """Pairs two files, or the files of two folders by their paths or else their names."""
    for path in estimate, reference:
        if not path.exists():
            raise FileNotFoundError(f"{path} does not exist")
    if estimate.is_file() and reference.is_file():
        return Pairing([Pair(estimate.name, estimate, reference)], [])
    estimates = _by_name(estimate)
    references = _by_name(reference)
    if split is not None:
        wanted = {piece.labels for piece in pieces_of(reference, split)}
        references = {name: path for name, path in references.items() if path in wanted}
        absent = sorted(wanted - set(references.values()))
        references |= {bare_name(path.relative_to(reference)): path for path in absent}
    partners = _partners(estimates, references)
    root = estimate if estimate.is_dir() else estimate.parent
    pairs = [
        Pair(path.relative_to(root).as_posix(), path, partners[path])
        for _, path in sorted(estimates.items())
        if path in partners
    ]
    used = {*partners, *partners.values()}
    unpaired = [path for path in (*estimates.values(), *references.values()) if path not in used]
    return Pairing(pairs, unpaired)


def _partners(estimates: dict[Path, Path], references: dict[Path, Path]) -> dict[Path, Path]:
    """Each estimate's reference: the one at the same path, or else the only one of its name."""
    partners = {path: references[name] for name, path in estimates.items() if name in references}
    other_estimates = by_stem(path for name, path in estimates.items() if name not in references)
    other_references = by_stem(path for name, path in references.items() if name not in estimates)
    for stem, namesakes in other_estimates.items():
        candidates = preferred(other_references[stem])
        if len(namesakes) == 1 and len(candidates) == 1:
            partners[namesakes[0]] = candidates[0]
    return partners


def _by_name(path: Path) -> dict[Path, Path]:
    if path.is_file():
        return {bare_name(Path(path.name)): path}
    return label_files(path)


def find_audio(pairs: list[Pair], reference: Path) -> list[Path | None]:
    """Each reference's recording: beside it, its partner in the data set, or in a sibling."""

    @functools.cache
    def recordings(folder: Path, pattern: str) -> dict[str, list[Path]]:
        return by_stem(filter(is_audio, sorted(folder.glob(pattern))))

    @functools.cache
    def in_data_set() -> dict[Path, Path]:
        pieces = read_corpus(reference).pieces if reference.is_dir() else []
        return {piece.labels: piece.audio for piece in pieces}

    def find(path: Path) -> Path | None:
        name = stem_of(path)
        if beside := recordings(path.parent, "*")[name]:
            return beside[0]
        if path in in_data_set():
            return in_data_set()[path]
        siblings = recordings(path.absolute().parent.parent, "*/*")[name]
        return siblings[0] if len(siblings) == 1 else None

    return [find(pair.reference) for pair in pairs]


def read_latencies(path: Path, pairs: list[Pair]) -> list[float]:
    return latencies_of([pair.reference for pair in pairs], path)
