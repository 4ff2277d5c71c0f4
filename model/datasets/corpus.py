"""Finding a data set's recordings and labels: MAESTRO's index, or files of the same name."""

from __future__ import annotations

import unicodedata
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from ..host.files import composed, visible_files
from ..host.text import read_json
from ..notes.event_sets import Tracks, tracks_of_labels
from ..notes.events import Event, cut_at_restrike
from ..notes.performance import read_events
from ..notes.tables import Row, read_table
from .names import bare_name, by_stem, is_audio, label_files, preferred, stem_of

SPLITS = "train", "validation", "test"
_SURELY_LABELS = ".mid", ".midi", ".tsv", ".jams"  # other text files may be anything
_INDEX_COLUMNS = {"split": (), "midi_filename": (), "audio_filename": ()}


class Piece(NamedTuple):
    audio: Path
    labels: Path
    split: str | None  # None where the data set does not say


class Corpus(NamedTuple):
    pieces: list[Piece]
    unpaired: list[str]  # one message for each file without a partner


def read_corpus(dataset: Path) -> Corpus:
    """`dataset` is a folder or an index file. Files that an index names may be missing."""
    if dataset.is_file():
        return Corpus(read_index(dataset), [])
    if not dataset.is_dir():
        raise FileNotFoundError(f"{dataset} does not exist")
    indexes = [
        path
        for pattern in ("*", "*/*")  # the archive unpacks into a folder of its own
        for path in sorted(dataset.glob(pattern))
        if path.name.lower().startswith("maestro") and path.suffix.lower() in (".csv", ".json")
    ]
    if len({str(path.with_suffix("")).lower() for path in indexes}) > 1:
        raise ValueError(
            f"{dataset} has several indexes; name one of {', '.join(map(str, indexes))}"
        )
    return Corpus(read_index(indexes[0]), []) if indexes else _pair_by_name(dataset)


def tracks_of_dataset(dataset: Path) -> Tracks:
    """One for each name, drum or pitch in the labels that are not for validation or testing."""
    examples: dict[tuple[str | int, bool], Event] = {}
    for piece in read_corpus(dataset).pieces:
        if piece.split in (None, "train"):
            events = cut_at_restrike(read_events(piece.labels, with_drums=True))
            examples |= {(event.track, event.is_hit): event for event in events}
    if not any(event.pitch >= 0 for event in examples.values()):
        raise ValueError(f"{dataset} has no training label to make a track of")
    return tracks_of_labels(examples.values())


def read_index(path: Path) -> list[Piece]:
    """MAESTRO's CSV, or its JSON as records (v2) or as columns (v3)."""
    if path.suffix.lower() == ".json":
        rows = _json_rows(path)
    else:
        rows = read_table(path, _INDEX_COLUMNS, list(_INDEX_COLUMNS))
    pieces = []
    for row in rows:
        split, labels, audio = (row.cells.get(column, "") for column in _INDEX_COLUMNS)
        if split.lower() not in SPLITS:
            raise ValueError(f"{row.place}: split is {split!r}; expected {', '.join(SPLITS)}")
        if not labels or not audio:
            raise ValueError(f"{row.place}: expected an audio_filename and a midi_filename")
        pieces.append(Piece(_named(path.parent, audio), _named(path.parent, labels), split.lower()))
    return list(dict.fromkeys(pieces))


def _named(folder: Path, name: str) -> Path:
    """The file that an index means, whichever way its slashes and accents are written."""
    name = name.replace("\\", "/")
    forms = [folder / form for form in (name, composed(name), unicodedata.normalize("NFD", name))]
    return next((path for path in forms if name.isascii() or path.exists()), forms[0])


def _json_rows(path: Path) -> list[Row]:
    content = read_json(path)
    if isinstance(content, dict) and all(isinstance(c, dict) for c in content.values()):
        records = defaultdict[str, dict](dict)
        for name, column in content.items():
            for key, value in column.items():
                records[key][name] = value
        content = list(records.values())
    if not isinstance(content, list) or not all(isinstance(record, dict) for record in content):
        raise ValueError(f"{path} is no MAESTRO index: expected a list of records, or columns")
    return [
        Row(f"{path}, record {n}", {k.strip().lower(): str(v or "").strip() for k, v in r.items()})
        for n, r in enumerate(content)
    ]


def _pair_by_name(folder: Path) -> Corpus:
    """Labels lie beside their audio, or else elsewhere under a name that is unique."""
    labels = label_files(folder)
    recordings = [path for path in visible_files(folder) if is_audio(path)]
    beside = {}
    for audio in recordings:
        name = bare_name(audio.relative_to(folder))
        if name in labels:
            beside[audio] = labels[name]
    paired = {*beside, *beside.values()}
    namesakes = by_stem(path for path in (*recordings, *labels.values()) if path not in paired)

    pieces = []
    unpaired = []
    for audio in recordings:
        if audio in beside:
            found = [audio, beside[audio]]
        else:
            found = _nearest(audio, namesakes[stem_of(audio)])
        if len(found) == 2:
            pieces.append(Piece(audio, found[1], _split_of(audio.relative_to(folder))))
        elif found:
            others = ", ".join(str(other) for other in found if other != audio)
            unpaired.append(f"{audio} cannot be paired, as its name is not unique: {others}")
        else:
            unpaired.append(f"{audio} has no MIDI file or note list of the same name")

    used = {piece.labels for piece in pieces}
    for path in labels.values():
        if path in used or path.suffix.lower() not in _SURELY_LABELS:
            continue
        if not any(map(is_audio, namesakes[stem_of(path)])):
            unpaired.append(f"{path} has no audio of the same name")
    return Corpus(pieces, unpaired)


def _split_of(path: Path) -> str | None:
    """The split that one of the path's folders is named after, if any."""
    folders = [part.lower() for part in path.parent.parts]
    return next((name for name in folders if name in SPLITS), None)


def _nearest(audio: Path, namesakes: list[Path]) -> list[Path]:
    """The recordings, and then the preferred labels, of the first folder up that has any labels.

    Where there are several, a pair whose folders have the same name comes before the others.
    """
    for folder in audio.parents:
        near = [path for path in namesakes if path.is_relative_to(folder)]
        recordings = [path for path in near if is_audio(path)]
        labels = preferred([path for path in near if not is_audio(path)])
        if labels:
            found = recordings + labels
            own_folder = composed(audio.parent.name)
            mirrored = [path for path in found if composed(path.parent.name) == own_folder]
            is_pair = len(mirrored) == 2 and mirrored[1] in labels
            return mirrored if is_pair else found
    return []
