"""The keys and the names of drums, as General MIDI has them on channel 10."""

from __future__ import annotations

import functools
import re

DRUM_CHANNEL = 9  # counted from 0
_KEYS = range(128)
# The short names of ENST Drums, MDB Drums and IDMT-SMT-Drums, and everyday ones.
_SHORT_NAMES = {
    36: "kd bd kick kickdrum bassdrum",
    37: "sst sidestick rimshot",
    38: "sd snare snaredrum",
    39: "clap",
    42: "hh chh hihat",
    44: "phh",
    46: "ohh",
    47: "tt tom toms",
    49: "cy crc crash cymbal cymbals",
    51: "rd rdc ride",
    54: "ot tmb",
}


def drum_name(key: int) -> str:
    from pretty_midi import note_number_to_drum_name  # a piano's files do without this import

    return note_number_to_drum_name(key) or f"Drum {key}"


def drum_key(name: str) -> int | None:
    """The key of the drum that has this name, or None if no drum has."""
    return _keys_by_name().get(_plain(name))


@functools.cache
def _keys_by_name() -> dict[str, int]:
    short = {name: key for key, names in _SHORT_NAMES.items() for name in names.split()}
    return short | {_plain(drum_name(key)): key for key in _KEYS}


def _plain(name: str) -> str:
    return re.sub(r"[-_ ]", "", name.lower())
