"""Parts of a file, each of which a decoder can take for a whole file."""

from __future__ import annotations

import io
import os
import re
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

from .source import AudioSource

Spans = tuple[range | bytes, ...]  # bytes of the file, or bytes that stand in for wrong ones

_WINDOW = 1 << 16
_OVERLAP = 256  # no pattern that is searched for is longer
_TAG = re.compile(rb"ID3[\x02-\x04]\0|^\0?TAG|APETAGEX|LYRICS(BEGIN|200)")


class FilePart(NamedTuple):
    spans: Spans
    continues: bool = False  # on the clock of the part before it
    missing: float | None = 0.0  # at its end, as a multiple of what is there; None: unknown


class FileView(io.RawIOBase):
    """The spans of a file, one after the other. It has no name, which FFmpeg takes as a hint."""

    def __init__(self, source: AudioSource, spans: Spans | None = None) -> None:
        self._source = source
        self._spans = spans or (range(source.size),)
        self._position = 0
        self.size = sum(map(len, self._spans))

    def at(self, position: int, count: int) -> bytes:
        """Fewer than `count` bytes at the end."""
        data = b""
        for span in self._spans:
            piece = span[max(position, 0) : max(position + count, 0)]
            if isinstance(piece, bytes):
                data += piece
            elif piece:
                data += self._source.read(piece.start, len(piece))
            position -= len(span)
        return data

    def find(self, pattern: bytes, start: int) -> Iterator[int]:
        """Every place from `start` on at which the regular expression matches."""
        search = re.compile(pattern, re.DOTALL).search
        for first in range(start, self.size, _WINDOW):
            data = self.at(first, _WINDOW + _OVERLAP)
            place = 0
            while (found := search(data, place)) and found.start() < _WINDOW:
                yield first + found.start()
                place = found.start() + 1

    def after_tags(self, position: int) -> int:
        """Past the ID3v2 tags that stand at `position`."""
        while len(head := self.at(position, 10)) == 10 and head[:3] == b"ID3":
            size = sum((byte & 0x7F) << 7 * n for n, byte in enumerate(head[:5:-1]))
            position += size + (20 if head[5] & 0x10 else 10)
        return position

    def before_tags(self, position: int) -> int:
        """Ahead of the ID3v1 and APE tags that end at `position`."""
        if position > 128 and self.at(position - 128, 3) == b"TAG":
            position -= 128
        if position > 32 and (footer := self.at(position - 32, 32)).startswith(b"APETAGEX"):
            size = int.from_bytes(footer[12:16], "little") + 32 * (footer[23] >> 7)
            position -= size if size < position else 0
        return position

    def is_tag(self, start: int, stop: int) -> bool:
        """Whether these bytes begin or end like a tag."""
        count = min(stop - start, _OVERLAP)
        return any(_TAG.search(self.at(place, count)) for place in (start, stop - count))

    def is_padding(self, start: int, stop: int) -> bool:
        filler = self.at(start, 1)
        windows = (self.at(n, min(_WINDOW, stop - n)) for n in range(start, stop, _WINDOW))
        return all(window == filler * len(window) for window in windows)

    def buffered(self) -> BinaryIO:
        """For a library, whose calls must then be sheltered by the source."""
        return io.BufferedReader(FileView(self._source, self._spans), _WINDOW)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            data = self.at(self._position, len(buffer))
        except BaseException as error:  # it could not pass through the library that called
            self._source.failure = error
            return 0
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        # Decoders probe before the start of short files.
        self._position = min(max((0, self._position, self.size)[whence] + offset, 0), 2**62)
        return self._position
