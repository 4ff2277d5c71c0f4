"""Checks every file of a data set before training starts, and caches its labels."""

from __future__ import annotations

import hashlib
import logging
import zipfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from ..audio.recording import open_recording
from ..datasets.corpus import Piece, read_corpus
from ..datasets.latencies import latencies_of
from ..host.files import atomic_write
from ..host.quota import usable_cores
from ..network.config import TRACK_PITCHES
from ..notes.events import cut_to, extend_by_pedal
from ..notes.performance import Performance

_CACHE_VERSION = 1
_HELD_OUT = 20  # without a validation split, one piece in this many serves as one
_MOST_PROCESSES = 16
_PARALLEL_FROM = 64  # pieces; below this, starting processes costs more than it saves

log = logging.getLogger(__name__)


class Labelled(NamedTuple):
    audio: Path
    seconds: float
    events: NDArray[np.float64]  # rows of (onset, offset, pitch, velocity), by onset


class Splits(NamedTuple):
    train: list[Labelled]
    validation: list[Labelled]

    def has_pedals(self) -> bool:
        return any((piece.events[:, 2] < 0).any() for piece in self.train + self.validation)


def fingerprint(pieces: list[Labelled]) -> str:
    """Tells data sets apart, wherever they lie."""
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(f"{piece.seconds:.3f}".encode() + piece.events.tobytes())
    return digest.hexdigest()


def index_dataset(
    dataset: Path,
    cache: Path,
    pedal_extension: bool,
    latencies: str | None = None,
    cores: int | None = None,
) -> Splits:
    """Raises ValueError with every file that is missing, unreadable or without a partner."""
    corpus = read_corpus(dataset)
    pieces = [piece for piece in corpus.pieces if piece.split != "test"]
    labels = [piece.labels for piece in pieces]
    shifts = [0.0] * len(pieces) if latencies is None else latencies_of(labels, Path(latencies))
    index = partial(_index_piece, cache=cache, pedal_extension=pedal_extension)
    bar = partial(tqdm, desc="labels", total=len(pieces), disable=None, leave=False)
    if len(pieces) < _PARALLEL_FROM:
        results = list(bar(map(index, pieces, shifts)))
    else:
        with ProcessPoolExecutor(min(cores or usable_cores(), _MOST_PROCESSES)) as pool:
            results = list(bar(pool.map(index, pieces, shifts, chunksize=4)))
    faults = corpus.unpaired + [fault for r in results if isinstance(r, list) for fault in r]
    if faults:
        raise ValueError("\n  ".join([f"{len(faults)} files of {dataset} are unusable:", *faults]))
    train, validation = splits = Splits([], [])
    for piece, result in zip(pieces, results, strict=True):
        assert isinstance(result, Labelled)
        (validation if piece.split == "validation" else train).append(result)
    if not train:
        raise ValueError(f"{dataset} holds no audio with labels to train on")
    if not validation and len(train) == 1:
        log.warning("There is only one recording, so validation uses it too")
        validation.append(train[0])
    elif not validation:
        held = slice(min(len(train), _HELD_OUT) - 1, None, _HELD_OUT)
        validation += train[held]
        del train[held]
    return splits


def _index_piece(
    piece: Piece, latency: float, cache: Path, pedal_extension: bool
) -> Labelled | list[str]:
    """The labels, or a message for each of the two files that is at fault."""
    entry = partial(
        _entry, piece, cache, (pedal_extension, latency) if latency else pedal_extension
    )
    try:
        with np.load(entry(), allow_pickle=False) as stored:
            return Labelled(piece.audio, float(stored["seconds"]), stored["events"])
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        pass  # not cached yet, or damaged
    faults: list[str] = []
    with _collecting(faults, piece.audio):
        seconds = _checked_length(piece.audio)
    with _collecting(faults, piece.labels):
        events = Performance.read(piece.labels).events
    if faults:
        return faults
    events = cut_to(extend_by_pedal(events) if pedal_extension else events, seconds + latency)
    rows = [(e.onset, e.offset, e.pitch, e.velocity) for e in events if e.pitch in TRACK_PITCHES]
    if len(rows) < len(events):
        log.warning("%s: %d notes lie off the keyboard", piece.labels, len(events) - len(rows))
    table = np.array(rows, np.float64).reshape(-1, 4)
    if latency:
        table[:, :2] = (table[:, :2] - latency).clip(0, seconds)
        table = table[table[:, 1] > 0]
    with atomic_write(entry()) as file:
        np.savez(file, seconds=seconds, events=table)
    return Labelled(piece.audio, seconds, table)


def _entry(piece: Piece, cache: Path, options: object) -> Path:
    """A name that changes whenever either file does, or the options."""
    files = piece.audio, piece.labels
    key = [(str(path.resolve()), path.stat().st_size, path.stat().st_mtime_ns) for path in files]
    name = hashlib.sha256(ascii((key, options)).encode()).hexdigest()[:32]
    return cache / f"v{_CACHE_VERSION}-{name}.npz"


def _checked_length(audio: Path) -> float:
    with open_recording(audio) as recording:
        if recording.seconds == 0:
            raise ValueError(f"{audio} holds no sound")
        recording.check_samples()
        return recording.seconds


@contextmanager
def _collecting(faults: list[str], path: Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        faults.append(f"{path} is missing")
    except (OSError, ValueError) as error:
        faults.append(str(error))
