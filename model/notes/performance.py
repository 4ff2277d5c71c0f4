"""The notes and pedals of one recording, and their files."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from ..host.extras import explain_missing
from ..host.files import PathLike, atomic_write, json_bytes
from .events import Event, cut_at_restrike, extend_by_pedal, extend_by_sostenuto, in_order
from .midi import read_midi
from .midi_tracks import is_midi
from .midi_writing import write_midi
from .note_lists import as_json, read_json_events, read_note_list, write_csv

if TYPE_CHECKING:
    from pretty_midi import PrettyMIDI

MIDI_SUFFIXES = ".mid", ".midi"
WRITTEN_SUFFIXES = *MIDI_SUFFIXES, ".csv", ".json"
# The earlier is preferred.
READ_SUFFIXES = *MIDI_SUFFIXES, ".rmi", ".tsv", ".csv", ".txt", ".json", ".jams"


@dataclass(frozen=True)
class Performance:
    """Notes and pedal presses, each in order of onset. Events with names are among the notes.

    Example:
        >>> note = Event(0.0, 1.0, pitch=60, velocity=80)
        >>> sustain = Event(0.5, 2.0, pitch=-64, velocity=127)
        >>> Performance.from_events([note, sustain]).sounding().notes[0].offset
        2.0
    """

    notes: list[Event]
    pedals: list[Event]

    @classmethod
    def from_events(cls, events: Iterable[Event]) -> Performance:
        events = in_order(events)
        return cls([e for e in events if e.pitch >= 0], [e for e in events if e.pitch < 0])

    @classmethod
    def read(cls, path: PathLike) -> Performance:
        """Reads MIDI, our JSON, JAMS, or a table of times with pitches or names.

        Raises:
            ValueError: the file is none of these. The message names the cause.
        """
        return cls.from_events(cut_at_restrike(read_events(Path(path))))

    @classmethod
    def from_pretty_midi(cls, midi: PrettyMIDI) -> Performance:
        """The notes and both pedals of all its instruments but the drums.

        Raises:
            TypeError: `midi` is no `pretty_midi.PrettyMIDI`.
        """
        with explain_missing():
            from .pretty_midi_objects import from_pretty_midi
        return cls.from_events(cut_at_restrike(from_pretty_midi(midi)))

    def to_pretty_midi(self, *, tempo: float = 120.0) -> PrettyMIDI:
        """A piano, whose pedals are controllers 64 and 67, and an instrument for each label.

        Raises:
            ValueError: a tempo outside 4 to 1000.
        """
        with explain_missing():
            from .pretty_midi_objects import to_pretty_midi
        return to_pretty_midi(self.events, tempo)

    @property
    def events(self) -> list[Event]:
        return in_order(self.notes + self.pedals)

    def filter(
        self, *, min_confidence: float = 0.0, min_duration: float = 0.0, min_velocity: int = 0
    ) -> Performance:
        """Without the notes below any of these limits; the duration is in seconds."""
        notes = [
            note
            for note in self.notes
            if (note.confidence is None or note.confidence >= min_confidence)
            and note.offset - note.onset >= min_duration
            and note.velocity >= min_velocity
        ]
        return Performance(notes, self.pedals)

    def sounding(self) -> Performance:
        """With each note held for as long as the sustain or the sostenuto pedal lets it sound."""
        return self.from_events(extend_by_pedal(extend_by_sostenuto(self.events)))

    def write(self, path: PathLike, *, tempo: float = 120.0) -> None:
        """Writes a .mid, .csv or .json file atomically. `tempo` is MIDI's, and moves no note.

        Raises:
            ValueError: another suffix, or a tempo outside 4 to 1000.
        """
        suffix = Path(path).suffix.lower()
        if suffix not in WRITTEN_SUFFIXES:
            raise ValueError(f"{path}: expected a name ending in {', '.join(WRITTEN_SUFFIXES)}")
        with atomic_write(path) as file:
            write_performance(file, self, suffix, tempo)

    def plot(self, path: PathLike, *, title: str = "") -> None:
        """Draws a piano roll with pedals and confidence into a .png, .svg or .pdf file."""
        with explain_missing():
            from .piano_roll import draw_piano_roll
        draw_piano_roll(Path(path), self.notes, self.pedals, title)


def read_events(path: Path, with_drums: bool = False) -> list[Event]:
    """The events as the file has them, which may overlap. `with_drums` is `read_midi`'s."""
    with open(path, "rb") as file:
        head = file.read(256)
    if is_midi(head) or path.suffix.lower() in MIDI_SUFFIXES:
        return read_midi(path, with_drums)
    is_json = path.suffix.lower() in (".json", ".jams") or head.lstrip().startswith(b"{")
    return read_json_events(path) if is_json else read_note_list(path)


def write_performance(file: BinaryIO, performance: Performance, suffix: str, tempo: float) -> None:
    if suffix == ".json":
        file.write(json_bytes(as_json(performance.notes, performance.pedals)))
    elif suffix == ".csv":
        write_csv(file, performance.events)
    else:
        write_midi(file, performance.events, tempo)
