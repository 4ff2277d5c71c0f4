"""Checks every file of a data set before training starts, and caches its labels."""

from __future__ import annotations

import hashlib
import logging
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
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
from ..network.config import NetworkConfig
from ..notes.event_sets import PIANO, Tracks
from ..notes.events import Event, cut_at_restrike, cut_to, extend_by_pedal, in_order
from ..notes.performance import read_events

_CACHE_VERSION = 1
_HELD_OUT = 20  # without a validation split, one piece in this many serves as one
_MOST_PROCESSES = 16
_PARALLEL_FROM = 64  # pieces; below this, starting processes costs more than it saves

log = logging.getLogger(__name__)


class Labelled(NamedTuple):
    audio: Path
    seconds: float
    events: NDArray[np.float64]  # rows of (onset, offset, pitch, velocity), by onset

    @property
    def has_pedals(self) -> bool:
        return bool((self.events[:, 2] < 0).any())


class Splits(NamedTuple):
    train: list[Labelled]
    validation: list[Labelled]

    def has_pedals(self) -> bool:
        return any(piece.has_pedals for piece in self.train + self.validation)


def fingerprint(pieces: list[Labelled]) -> str:
    """Tells data sets apart, wherever they lie."""
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(f"{piece.seconds:.3f}".encode() + piece.events.tobytes())
    return digest.hexdigest()


def index_dataset(
    dataset: Path,
    cache: Path | None,
    pedal_extension: bool,
    latencies: str | None = None,
    cores: int | None = None,
    tracks: Tracks | None = None,
) -> Splits:
    """Raises ValueError with every file that is missing, unreadable or without a partner."""
    corpus = read_corpus(dataset)
    pieces = [piece for piece in corpus.pieces if piece.split != "test"]
    index = partial(_index_piece, cache=cache, pedal_extension=pedal_extension, tracks=tracks)
    results = _index_all(dataset, pieces, corpus.unpaired, index, latencies, cores)
    train, validation = splits = Splits([], [])
    for piece, result in zip(pieces, results, strict=True):
        (validation if piece.split == "validation" else train).append(result)
    if not train:
        raise ValueError(f"{dataset} holds no audio with labels to train on")
    if not any((piece.events[:, 2] >= 0).any() for piece in train):
        raise ValueError(
            f"no training label of {dataset} fits a track of the network, so there is nothing to "
            "learn. For drums, names or other pitches, give it --tracks labels"
        )
    if not validation and len(train) == 1:
        log.warning("There is only one recording, so validation uses it too")
        validation.append(train[0])
    elif not validation:
        held = slice(min(len(train), _HELD_OUT) - 1, None, _HELD_OUT)
        validation += train[held]
        del train[held]
    return splits


def index_test_split(dataset: Path, config: NetworkConfig) -> list[Labelled]:
    pieces = [piece for piece in read_corpus(dataset).pieces if piece.split == "test"]
    if not pieces:
        raise ValueError(f"{dataset} has no recordings with labels in a test split")
    index = partial(
        _index_piece, cache=None, pedal_extension=config.pedal_extension, tracks=config.tracks
    )
    return _index_all(dataset, pieces, [], index)


def _index_all(
    dataset: Path,
    pieces: list[Piece],
    unpaired: list[str],
    index: Callable[[Piece, float], Labelled | list[str]],
    latencies: str | None = None,
    cores: int | None = None,
) -> list[Labelled]:
    labels = [piece.labels for piece in pieces]
    shifts = [0.0] * len(pieces) if latencies is None else latencies_of(labels, Path(latencies))
    bar = partial(tqdm, desc="labels", total=len(pieces), disable=None, leave=False)
    if len(pieces) < _PARALLEL_FROM:
        results = list(bar(map(index, pieces, shifts)))
    else:
        with ProcessPoolExecutor(min(cores or usable_cores(), _MOST_PROCESSES)) as pool:
            results = list(bar(pool.map(index, pieces, shifts, chunksize=4)))
    faults = unpaired + [fault for r in results if isinstance(r, list) for fault in r]
    if faults:
        raise ValueError("\n  ".join([f"{len(faults)} files of {dataset} are unusable:", *faults]))
    return [result for result in results if isinstance(result, Labelled)]


def _index_piece(
    piece: Piece, latency: float, cache: Path | None, pedal_extension: bool, tracks: Tracks | None
) -> Labelled | list[str]:
    """The labels, or a message for each of the two files that is at fault."""
    options: object = (pedal_extension, latency) if latency else pedal_extension
    if tracks is not None:
        options = options, tracks
    if cache is not None:
        try:
            with np.load(_entry(piece, cache, options), allow_pickle=False) as stored:
                return Labelled(piece.audio, float(stored["seconds"]), stored["events"])
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            pass  # not cached yet, or damaged
    faults: list[str] = []
    with _collecting(faults, piece.audio):
        seconds = _checked_length(piece.audio)
    with _collecting(faults, piece.labels):
        events = cut_at_restrike(read_events(piece.labels, with_drums=tracks is not None))
    if faults:
        return faults
    events = extend_by_pedal(events) if pedal_extension else events
    events = cut_to(_on_tracks(events, tracks or PIANO, piece.labels), seconds + latency)
    rows = [(event.onset, event.offset, event.pitch, event.velocity) for event in events]
    table = np.array(rows, np.float64).reshape(-1, 4)
    if latency:
        table[:, :2] = (table[:, :2] - latency).clip(0, seconds)
        table = table[table[:, 1] > 0]
    if cache is not None:
        with atomic_write(_entry(piece, cache, options)) as file:
            np.savez(file, seconds=seconds, events=table)
    return Labelled(piece.audio, seconds, table)


def _on_tracks(events: list[Event], tracks: Tracks, origin: Path) -> list[Event]:
    """As the network is to find them. A warning counts those that fit no track."""
    by_key = {track.key: track for track in tracks}
    unfit = Counter(event.track for event in events if event.track not in by_key)
    if unfit:
        kinds = ", ".join(str(key) for key, _ in unfit.most_common(5)) + ", ..." * (len(unfit) > 5)
        log.warning(
            "%s: %d labels fit no track, and are left out: %s", origin, unfit.total(), kinds
        )
    learned = [by_key[event.track].as_learned(event) for event in events if event.track in by_key]
    has_hits = any(track.onset_only for track in tracks)
    return cut_at_restrike(learned) if has_hits else in_order(learned)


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
