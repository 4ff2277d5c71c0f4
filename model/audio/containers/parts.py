"""Finds the files within a file: those joined end to end, and the links of a chain."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from . import chunks, extents, flac, ogg
from .view import FilePart, FileView, Spans


class _Kind(NamedTuple):
    signature: bytes
    inset: int  # how far into a file the signature lies
    stated_end: Callable[[FileView, int], int | None] = lambda view, start: None


MP4 = _Kind(rb"ftyp(?<=\0\0\0[\x10-\x40]ftyp)[\w ]{4}", 4, extents.mp4_end)
MATROSKA = _Kind(rb"\x1a\x45\xdf\xa3.{1,40}\x42\x82.{1,8}(webm|matroska)", 0, extents.matroska_end)
FLAC = _Kind(rb"fLaC[\0\x80]\0\0\x22", 0)
_FLV = _Kind(rb"FLV\x01.\0\0\0\x09", 0)
_ASF = _Kind(rb"\x30\x26\xb2\x75\x8e\x66\xcf\x11", 0, extents.asf_end)
_AVI = _Kind(rb"RIFF....AVI ", 0, extents.avi_end)

_FRAGMENT = rb"moof\0\0\0\x10mfhd"
# What follows `ftyp` in a movie. In a JPEG 2000 picture, it is another box.
_SECOND_BOXES = b"moov", b"mdat", b"free", b"skip", b"wide", b"uuid", b"pdin", b"meta", b"beam"


def kind_at(view: FileView, position: int) -> _Kind | None:
    head = view.at(position, 128)
    if head[4:8] == b"ftyp":
        return MP4
    kinds = FLAC, MATROSKA, _FLV, _ASF, _AVI
    return next((kind for kind in kinds if re.match(kind.signature, head, re.DOTALL)), None)


def split(view: FileView) -> Iterator[FilePart]:
    start = view.after_tags(0)
    if found := chunks.read_part(view, start):
        while found:
            part, stop = found
            yield part
            found = chunks.read_part(view, stop)
    elif view.at(start, len(ogg.SIGNATURE)) == ogg.SIGNATURE:
        yield from ogg.split(view, start)
    elif kind := kind_at(view, start):
        while start < view.size:
            stop = _next_beginning(view, start, kind)
            yield _part(view, start, stop, kind)
            start = stop
    else:
        yield FilePart((range(view.before_tags(view.size)),))


def _next_beginning(view: FileView, start: int, kind: _Kind) -> int:
    """A file's content may hold its own kind's signature, so a size that fits is believed."""
    end = kind.stated_end(view, start)
    if end is not None and end <= view.size:
        if kind_at(view, end) is kind:
            return end
        if view.is_padding(end, view.before_tags(view.size)):
            return view.size
    first = flac.after_metadata(view, start) if kind is FLAC else start + kind.inset + 1
    for place in view.find(kind.signature, first):
        if kind is not MP4 or _is_movie(view, place - kind.inset):
            return place - kind.inset
    return view.size


def _is_movie(view: FileView, start: int) -> bool:
    second = start + int.from_bytes(view.at(start, 4))
    return view.at(second + 4, 4) in _SECOND_BOXES


def _part(view: FileView, start: int, stop: int, kind: _Kind) -> FilePart:
    if kind is MP4:
        return FilePart(_mended_boxes(view, start, stop))
    # FFmpeg forgets the duration of these two once they are cut short.
    end = kind.stated_end(view, start) if kind in (_AVI, _ASF) else None
    missing = max(((end or stop) - stop) / (stop - start), 0.0)
    return FilePart((range(start, view.before_tags(stop)),), missing=missing)


def _mended_boxes(view: FileView, start: int, stop: int) -> Spans:
    """FFmpeg stops at a broken box, so all from there to the next fragment is declared free."""
    spans: list[range | bytes] = []
    position = start
    while position < stop:
        if box := extents.box_at(view, position, stop):
            position = box.stop
            continue
        fragment = next(view.find(_FRAGMENT, position + 12), stop + 4) - 4
        size = fragment - position
        runs_to_the_end = view.at(position, 8) == b"\0\0\0\0mdat"
        if fragment >= stop or size >= 2**32 or runs_to_the_end:
            break
        spans += [range(start, position), size.to_bytes(4) + b"free"]
        start = position + 8
        position = fragment
    return (*spans, range(start, stop))
