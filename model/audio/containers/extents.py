"""Where a container says that it ends."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from .view import FileView

_ASF_PROPERTIES = rb"\xa1\xdc\xab\x8c\x47\xa9\xcf\x11"
_MATROSKA_SEGMENT = b"\x18\x53\x80\x67"


class Box(NamedTuple):
    name: bytes
    start: int
    stop: int


def box_at(view: FileView, position: int, stop: int) -> Box | None:
    """An MP4's box, if a whole one lies here."""
    head = view.at(position, 16)
    size = int.from_bytes(head[:4])
    if size == 1:
        size = int.from_bytes(head[8:])
    if not (8 <= size <= stop - position and head[4:8].isalnum()):
        return None
    return Box(head[4:8], position, position + size)


def boxes(view: FileView, start: int) -> Iterator[Box]:
    """The outermost boxes of the MP4 at `start`, until one is broken or another MP4 begins."""
    box = box_at(view, start, view.size)
    while box is not None and (box.start == start or box.name != b"ftyp"):
        yield box
        box = box_at(view, box.stop, view.size)


def mp4_end(view: FileView, start: int) -> int | None:
    return max((box.stop for box in boxes(view, start)), default=None)


def matroska_end(view: FileView, start: int) -> int | None:
    """None for a live recording, which states no size."""
    header_end = _element_end(view, start)
    if header_end is None or view.at(header_end, 4) != _MATROSKA_SEGMENT:
        return None
    return _element_end(view, header_end)


def _element_end(view: FileView, start: int) -> int | None:
    """Of an element whose name takes four bytes. Leading zeros count the bytes of its size."""
    field = view.at(start + 4, 8)
    if not field or not field[0]:
        return None
    count = 9 - field[0].bit_length()
    unknown = (1 << 7 * count) - 1
    size = int.from_bytes(field[:count]) & unknown
    return None if size == unknown else start + 4 + count + size


def avi_end(view: FileView, start: int) -> int | None:
    size = int.from_bytes(view.at(start + 4, 4), "little")
    return None if size in (0, 0xFFFFFFFF) else start + 8 + size


def asf_end(view: FileView, start: int) -> int | None:
    properties = next(view.find(_ASF_PROPERTIES, start), view.size)
    size = int.from_bytes(view.at(properties + 40, 8), "little")
    return start + size if size else None
