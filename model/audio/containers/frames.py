"""MP3 and raw AAC: a row of frames, with no container and no clock.

FFmpeg's own reader closes up the time across damage and loses the frame after it, so the frames
are found here. The time that damage took is what the Xing header misses, or else is estimated from
its bytes, which is exact at a constant bit rate.
"""

from __future__ import annotations

import functools
from collections.abc import Generator, Iterator
from typing import Any, NamedTuple

import av

from .packets import Key, Packet, Packets
from .view import FileView

_SYNC = rb"\xff(?:[\xe2-\xe7\xf2-\xf7\xfa-\xff][\x10-\xeb]|[\xf0\xf1\xf8\xf9])"
_AAC_RATES = 96000, 88200, 64000, 48000, 44100, 32000, 24000, 22050, 16000, 12000, 11025, 8000, 7350
_LOW_KBITS = 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160
_KBITS = {  # by (whether MPEG-1, layer)
    (True, 1): tuple(range(32, 449, 32)),
    (True, 2): (32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384),
    (True, 3): (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
    (False, 1): (32, 48, 56, 64, 80, 96, 112, 128, 144, 160, 176, 192, 224, 256),
    (False, 2): _LOW_KBITS,
    (False, 3): _LOW_KBITS,
}
_CONFIRMATIONS = 3  # frames in a row that tell a header from chance
_DECODER_DELAY = 529  # samples, on top of the delay that an MP3 encoder states


class _Header(NamedTuple):
    size: int
    samples: int
    rate: int
    kind: tuple[str, int, int]  # the decoder, and all that stays the same within a stream


@functools.lru_cache(4096)
def _mpeg_header(head: bytes) -> _Header | None:
    version = head[1] >> 3 & 3
    layer = 4 - (head[1] >> 1 & 3)
    kbits = head[2] >> 4
    frequency = head[2] >> 2 & 3
    if version == 1 or layer == 4 or kbits in (0, 15) or frequency == 3:
        return None
    rate = (44100, 48000, 32000)[frequency] >> (2, 0, 1, 0)[version]
    samples = 384 if layer == 1 else 576 if layer == 3 and version != 3 else 1152
    slot = 4 if layer == 1 else 1
    bits = 1000 * _KBITS[version == 3, layer][kbits - 1]
    size = slot * (samples * bits // (8 * slot * rate) + (head[2] >> 1 & 1))
    return _Header(size, samples, rate, ("mp3float", rate, 2 * layer + (head[3] >> 6 == 3)))


def _header(view: FileView, position: int) -> _Header | None:
    head = view.at(position, 7)
    if len(head) < 7 or head[0] != 0xFF or head[1] < 0xE0:
        return None
    if head[1] & 0xF6 != 0xF0:
        return _mpeg_header(head[:4])
    bits = int.from_bytes(head)
    size = bits >> 13 & 0x1FFF
    frequency = bits >> 34 & 15
    if size < 8 or frequency >= len(_AAC_RATES):
        return None
    rate = _AAC_RATES[frequency]
    return _Header(size, 1024 * (1 + (bits & 3)), rate, ("aac", rate, bits >> 30 & 0x3F7))


def _is_confirmed(view: FileView, position: int) -> bool:
    kinds: set[object] = set()
    for _ in range(_CONFIRMATIONS):
        if kinds and (position == view.size or view.is_tag(position, position + 8)):
            break
        if (header := _header(view, position)) is None or position + header.size > view.size:
            return False
        kinds.add(header.kind)
        position += header.size
    return len(kinds) == 1


def _frames(
    view: FileView, position: int, confirmed: bool = False
) -> Iterator[tuple[int, _Header]]:
    kind = None
    while True:
        header = _header(view, position)
        if header is None or (header.kind != kind and not confirmed):
            places = view.find(_SYNC, view.after_tags(position))
            position = next((p for p in places if _is_confirmed(view, p)), view.size)
            header = _header(view, position)
        if header is None or position + header.size > view.size:
            return
        yield position, header
        position = position + header.size
        kind = header.kind
        confirmed = False


def _summary(view: FileView, position: int) -> tuple[int, int] | None:
    """What an encoder's opening frame, which holds no sound, states: (frames, samples to skip)."""
    data = view.at(position, 200)
    if data[36:40] == b"VBRI":
        return int.from_bytes(data[50:54]), 0
    place = next((n for n in (13, 21, 36) if data[n : n + 4] in (b"Xing", b"Info")), None)
    if place is None:
        return None
    flags = int.from_bytes(data[place + 4 : place + 8])
    frames = int.from_bytes(data[place + 8 : place + 12]) if flags & 1 else 0
    place += 8 + sum(size for n, size in enumerate((4, 4, 100, 4)) if flags >> n & 1)
    if data[place : place + 4] not in (b"LAME", b"Lavf", b"Lavc"):
        return frames, 0
    return frames, (int.from_bytes(data[place + 21 : place + 23]) >> 4) + _DECODER_DELAY


def unbroken_mp3_length(view: FileView) -> int | None:
    """The samples in the frames of an MP3, if they are all alike and follow without a hole."""
    position = view.after_tags(0)
    opening = _header(view, position)
    if opening is None or opening.kind[0] == "aac":
        return None
    summary = _summary(view, position)
    count = -1 if summary else 0
    for place, header in _frames(view, position):
        if place != position or header.kind != opening.kind:
            return None
        position += header.size
        count += 1
    is_whole = view.is_tag(position, view.size) or view.is_padding(position, view.size)
    stated = summary[0] if summary else 0
    return count * opening.samples if is_whole and stated in (0, count) else None


class FramePackets(Packets):
    def __init__(self, view: FileView) -> None:
        self._view = view
        self._opening = next(_frames(view, 0), None)

    def __bool__(self) -> bool:
        """Whether there are frames. A free bit rate gives none."""
        return self._opening is not None

    def origin(self, first: float | None, longest_wait: float) -> float:
        return 0.0

    def read(self, number: int = 0, key: Key = (-1, -1)) -> Generator[Packet, None, None]:
        assert self._opening is not None
        view = self._view
        (first, header) = self._opening
        summary = _summary(view, first)
        stated, skipped = summary or (0, 0)
        time = -skipped / header.rate
        start = first + (header.size if summary else 0)
        lost = {} if number else self._lost_frames(start, stated, bool(summary))
        if stated:
            self.end = time + stated * header.samples / header.rate
        kind = None
        codec: Any = None
        for position, header in _frames(view, key[1] if number else start, bool(number)):
            if header.kind != kind:
                kind = header.kind
                codec = av.CodecContext.create(header.kind[0], "r")
            time += lost.get(position, 0) * header.samples / header.rate
            try:
                frames = codec.decode(av.Packet(view.at(position, header.size)))
            except av.FFmpegError:
                frames = None
            yield Packet((-1, position), frames, [time], after_damage=position in lost)
            time += header.samples / header.rate
        if view.size in lost:
            yield Packet((-1, view.size), [], [], after_damage=True)

    def _lost_frames(self, start: int, stated: int, summarised: bool) -> dict[int, int]:
        """How many frames are lost before each place in the file."""
        view = self._view
        holes = {}
        count = 0
        total = 0
        stop = start if summarised else next(view.find(rb"[^\0]", view.after_tags(0)), start)
        for position, header in _frames(view, start):
            joined = position > stop and (view.is_tag(stop, position) or _summary(view, position))
            # A recording of a broadcast begins within a frame.
            if position - stop > (0 if count or summarised else 2 * header.size) and not joined:
                holes[position] = position - stop
            count = count + 1
            total = total + header.size
            stop = position + header.size
        is_whole = view.is_tag(stop, view.size) or view.is_padding(stop, view.size)
        frame_bytes = max(total, 1) / max(count, 1)
        if holes and is_whole and 0 <= stated - count <= 4 + 8 * sum(holes.values()) / frame_bytes:
            frame_bytes = sum(holes.values()) / max(stated - count, 1e-9)
        lost = {position: round(size / frame_bytes) for position, size in holes.items()}
        if not is_whole and count != stated:
            lost[view.size] = 0  # a frame cut in two says nothing of how many followed
        return lost
