"""Finds the files within a file: those joined end to end, and the links of a chain."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import pairwise

from . import chunks, ogg
from .view import Part, Spans, View

_ASF, _AVI = rb"\x30\x26\xb2\x75\x8e\x66\xcf\x11", rb"RIFF....AVI "
_MP4 = rb"ftyp(?<=\0\0\0[\x10-\x40]ftyp)[\w ]{4}"
_FRAGMENT = rb"moof\0\0\0\x10mfhd"
# How files begin, and how far into the file each pattern lies.
_BEGINNINGS = {
    rb"fLaC[\0\x80]\0\0\x22": 0,
    rb"\x1a\x45\xdf\xa3.{1,40}\x42\x82.{1,8}(webm|matroska)": 0,
    rb"FLV\x01.\0\0\0\x09": 0,
    _MP4: 4,
    _ASF: 0,
    _AVI: 0,
}


def split(view: View) -> Iterator[Part]:
    start = view.after_tags(0)
    if found := chunks.read_part(view, start):
        while found:
            yield found[0]
            found = chunks.read_part(view, found[1])
        return
    head = view.at(start, 128)
    if head.startswith(ogg.SIGNATURE):
        yield from ogg.split(view, start)
        return
    kind = next((p for p, n in _BEGINNINGS.items() if re.match(p, head[n:], re.DOTALL)), None)
    kind = _MP4 if head[4:8] == b"ftyp" else kind
    if kind is None:
        yield Part((range(view.before_tags(view.size)),))
        return
    inset = _BEGINNINGS[kind]
    starts = [start, *(place - inset for place in view.find(kind, start + inset + 1))]
    for first, stop in pairwise([*starts, view.size]):
        if kind == _MP4:
            yield Part(_mended_boxes(view, first, stop))
        else:
            missing = max(_stated_size(view, first, kind) / (stop - first) - 1, 0.0)
            yield Part((range(first, view.before_tags(stop)),), missing=missing)


def _stated_size(view: View, start: int, kind: bytes) -> int:
    """For the containers whose duration FFmpeg forgets once they are cut short; otherwise 0."""
    if kind == _AVI:
        size = int.from_bytes(view.at(start + 4, 4), "little")
        return 0 if size == 0xFFFFFFFF else size
    if kind == _ASF:
        properties = next(view.find(rb"\xa1\xdc\xab\x8c\x47\xa9\xcf\x11", start), view.size)
        return int.from_bytes(view.at(properties + 40, 8), "little")
    return 0


def _mended_boxes(view: View, start: int, stop: int) -> Spans:
    """FFmpeg stops at a broken box, so all from there to the next fragment is declared free."""
    spans: list[range | bytes] = []
    position = start
    while position < stop:
        head = view.at(position, 16)
        size = int.from_bytes(head[:4])
        size = int.from_bytes(head[8:]) if size == 1 else size
        if not (8 <= size <= stop - position and head[4:8].isalnum()):
            size = next(view.find(_FRAGMENT, position + 12), stop + 4) - 4 - position
            if position + size >= stop or size >= 2**32 or head[:8] == b"\0\0\0\0mdat":
                break
            spans += [range(start, position), size.to_bytes(4) + b"free"]
            start = position + 8
        position += size
    return (*spans, range(start, stop))
