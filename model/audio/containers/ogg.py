"""Ogg files, cut where a new stream is chained on and where pages are lost.

FFmpeg times a packet by the page before it, which puts the page after a hole too early. Given the
headers and what follows the hole, it counts back from that page's own time instead.
"""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

from .view import FilePart, FileView

SIGNATURE = b"OggS\0"
# The flags of a page.
_FIRST = 2
_LAST = 4
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


class _Page(NamedTuple):
    start: int
    stop: int
    flags: int
    granule: int
    serial: int
    number: int


def _page(view: FileView, start: int) -> _Page | None:
    """None unless a whole page with the right checksum stands here."""
    head = view.at(start, 27 + 255)
    if len(head) < 27 or not head.startswith(SIGNATURE):
        return None
    data = view.at(start, 27 + head[26] + sum(head[27 : 27 + head[26]]))
    # Ogg's checksum is zlib's, with the bits mirrored and without its two inversions.
    mirrored = (data[:22] + bytes(4) + data[26:]).translate(_MIRRORED)
    checksum = zlib.crc32(mirrored, 0xFFFFFFFF) ^ 0xFFFFFFFF
    if checksum.to_bytes(4).translate(_MIRRORED) != head[22:26]:
        return None
    return _Page(start, start + len(data), *struct.unpack("<BqII", head[5:22]))


def _pages(view: FileView, position: int) -> Iterator[_Page]:
    while page := _page(view, position) or next(
        filter(None, (_page(view, place) for place in view.find(SIGNATURE, position))), None
    ):
        yield page
        position = page.stop


def is_one_whole_stream(view: FileView) -> bool:
    """Whether the file is nothing but the pages of one stream, all there and in order."""
    page = _page(view, 0)
    while page is not None and not page.flags & _LAST:
        following = _page(view, page.stop)
        if following and (following.serial, following.number) != (page.serial, page.number + 1):
            return False
        page = following
    return page is not None and page.stop == view.size


def split(view: FileView, start: int) -> Iterator[FilePart]:
    link = begin = stop = start
    headers = range(0)  # of this link, once its sound has begun
    expected: dict[int, int] = {}  # each stream's next page
    previous = None
    continues = False

    def part(cut_short: bool) -> FilePart:
        spans = (headers, range(begin, stop)) if continues else (range(begin, stop),)
        return FilePart(spans, continues, None if cut_short else 0.0)

    for page in _pages(view, start):
        if previous and page.flags & _FIRST and not previous.flags & _FIRST:
            yield part(cut_short=not previous.flags & _LAST and stop < page.start)
            link = page.start
            begin = page.start
            headers = range(0)
            expected = {}
            continues = False
        elif page.granule and not headers:
            headers = range(link, stop) if page.granule > 0 else headers
        if headers and (page.start > stop or page.number > expected.get(page.serial, page.number)):
            yield part(cut_short=False)
            begin = page.start
            continues = True
        previous = page
        stop = page.stop
        expected[page.serial] = page.number + 1
    yield part(cut_short=previous is not None and not previous.flags & _LAST)
