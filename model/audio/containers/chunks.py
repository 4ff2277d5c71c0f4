"""WAV, AIFF and their relatives: a header that states the length, and then the samples."""

from __future__ import annotations

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

from .view import FilePart, FileView

_MOST_CHUNKS = 1000  # before the samples
# WAV's numbers for encodings.
_INTEGERS = 0x01
_GSM = 0x31
_MPEG = 0x50, 0x55
_EXTENSIBLE = 0xFFFE


class _Dialect(NamedTuple):
    signature: bytes
    first: int  # where the chunks begin
    name: int  # the bytes of a chunk's name
    size: str  # the format of its size
    alignment: int
    counted: int = 0  # how much of a chunk's head its size includes


_DIALECTS = (
    _Dialect(rb"R(IFF|F64)....WAVE", 12, 4, "<I", 2),
    _Dialect(rb"RIFX....WAVE", 12, 4, ">I", 2),
    _Dialect(rb"FORM....AIF[FC]", 12, 4, ">I", 2),
    _Dialect(rb"riff\x2e\x91\xcf\x11", 40, 16, "<Q", 8, 24),
    _Dialect(rb"caff\0\x01\0\0", 8, 4, ">Q", 1),
    _Dialect(rb"\.snd\0\0", 0, 0, ">I", 1),
)


class _Samples(NamedTuple):
    start: int
    field: int  # where their size is stated
    size: str  # and in which format


def is_as_stated(view: FileView) -> bool:
    """Whether this is one file of these formats, whose header needs no correction."""
    found = read_part(view, 0)
    return found is not None and found[0] == FilePart((range(view.size),))


def needs_ffmpeg(view: FileView) -> bool:
    """Whether this is a WAV or Wave64 that libsndfile misreads, or cannot seek in.

    It guesses the length of MPEG audio, and takes every extensible Wave64 for integers.
    """
    dialect = _dialect_at(view, 0)
    if dialect is None or dialect.size not in ("<I", "<Q"):
        return False
    content = next((start for name, start, _ in _chunks(view, 0, dialect) if name == b"fmt "), None)
    if content is None:
        return False
    encoding = int.from_bytes(view.at(content, 2), "little")
    if encoding == _EXTENSIBLE and dialect.counted:
        return int.from_bytes(view.at(content + 24, 2), "little") != _INTEGERS
    return encoding in (*_MPEG, _GSM)


def read_part(view: FileView, start: int) -> tuple[FilePart, int] | None:
    """The file that begins at `start`, with its stated length put right, and where it ends."""
    head = view.at(start, 12)
    dialect = _dialect_at(view, start)
    samples = dialect and _find_samples(view, start, dialect)
    if not dialect or not samples or samples.start > view.size:
        return None
    width = struct.calcsize(samples.size)
    stated = struct.unpack(samples.size, view.at(samples.field, width))[0] - dialect.counted
    end = min(samples.start + max(stated, 0), view.size)
    has_wrapped = view.size - end >= 2 ** (8 * width)
    stop = view.size if has_wrapped else next(view.find(dialect.signature, end), view.size)
    present = stop - samples.start
    if 0 <= stated <= present and not has_wrapped and _is_trailer(view, end, stop, dialect):
        # In Wave64, libsndfile would take all that follows for samples.
        return FilePart((range(start, end if dialect.counted else stop),)), stop
    # Programs that write to a pipe leave a size near the largest signed or unsigned one.
    unknown = 0x7F000000 <= stated <= 0x80000000 or 0xFFFF0000 <= stated < 2**32 or stated > 2**62
    missing = 0.0 if unknown or stated < present + 8 else stated / max(present, 1) - 1
    header: tuple[range | bytes, ...] = (range(start, samples.field),)
    if present >= 2 ** (8 * width):  # libsndfile reads an unfinished WAV to its end, however far
        header = (head[:4], struct.pack("<I", 8), range(start + 8, samples.field))
        present = 0
    size = struct.pack(samples.size, present + dialect.counted)
    return FilePart((*header, size, range(samples.field + width, stop)), missing=missing), stop


def _dialect_at(view: FileView, start: int) -> _Dialect | None:
    head = view.at(start, 12)
    return next((d for d in _DIALECTS if re.match(d.signature, head, re.DOTALL)), None)


def _chunks(view: FileView, start: int, dialect: _Dialect) -> Iterator[tuple[bytes, int, int]]:
    """Each `_chunk` of the file that begins at `start`."""
    position = start + dialect.first
    for _ in range(_MOST_CHUNKS):
        if (chunk := _chunk(view, position, dialect)) is None:
            return
        yield chunk
        stop = chunk[2]
        position = stop + (start - stop) % dialect.alignment


def _chunk(view: FileView, position: int, dialect: _Dialect) -> tuple[bytes, int, int] | None:
    """The chunk's name, and where its content starts and stops."""
    count = dialect.name + struct.calcsize(dialect.size)
    if len(head := view.at(position, count)) < count:
        return None
    size = struct.unpack(dialect.size, head[dialect.name :])[0] - dialect.counted
    return head[:4], position + count, position + count + max(size, 0)


def _find_samples(view: FileView, start: int, dialect: _Dialect) -> _Samples | None:
    if not dialect.name:  # Sun's format has fixed fields
        return _Samples(start + max(int.from_bytes(view.at(start + 4, 4)), 24), start + 8, ">I")
    for name, content, _ in _chunks(view, start, dialect):
        if name in (b"data", b"SSND"):
            if view.at(start, 4) == b"RF64":
                return _Samples(content, start + 28, "<Q")
            return _Samples(content, content - struct.calcsize(dialect.size), dialect.size)
    return None


def _is_trailer(view: FileView, start: int, stop: int, dialect: _Dialect) -> bool:
    """Whether what follows the stated samples is chunks, a tag or padding, and not more sound."""
    if stop - start < 8 or view.is_padding(start, stop):
        return True
    for position in range(start, start + dialect.alignment):
        name, _, end = _chunk(view, position, dialect) or (b"", 0, 0)
        known = name in (b"LIST", b"id3 ", b"ID3 ")  # these count even if they are cut short
        if re.fullmatch(rb"[\w ()]{4}", name) and (known or end <= stop):
            return True
    after_padding = next(view.find(rb"[^\0]", start), start)
    return view.is_tag(after_padding, min(after_padding + 16, stop))
