"""Whether a FLAC's frames are those that its header states, from a few of them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from .view import FileView

_SYNC = rb"\xff[\xf8\xf9]"
_LONGEST_HEADER = 16  # of a frame, in bytes
_LARGEST_FRAME = 1 << 17  # for a file that does not state it
_NEAREST_PROBE = 256  # bytes from either end


class _Frame(NamedTuple):
    first: int  # its first sample
    length: int
    format: tuple[int, int]  # the codes of its rate and of its sample size


def after_metadata(view: FileView, start: int) -> int:
    """Where the frames begin, in the FLAC that begins at `start`."""
    position = start + 4
    while len(head := view.at(position, 4)) == 4:
        position += 4 + int.from_bytes(head[1:])
        if head[0] & 0x80:  # the last block
            break
    return position


def is_as_stated(view: FileView, start: int) -> bool:
    """Whether the last frame ends at the stated length, and the frames run in order up to it."""
    info = view.at(start + 8, 18)
    block_size = int.from_bytes(info[2:4])
    largest_frame = int.from_bytes(info[7:10]) or _LARGEST_FRAME
    stated_length = int.from_bytes(info[13:18]) & (1 << 36) - 1
    begin = after_metadata(view, start)
    end = view.before_tags(view.size)
    opening = _frame(view.at(begin, _LONGEST_HEADER), block_size)
    if opening is None or opening.first != 0:
        return False

    def frames_from(position: int) -> Iterator[_Frame]:
        for place in view.find(_SYNC, position):
            frame = _frame(view.at(place, _LONGEST_HEADER), block_size)
            if frame is not None and frame.format == opening.format:
                yield frame

    closing = list(frames_from(max(end - largest_frame, begin)))
    if not closing or closing[-1].first + closing[-1].length != stated_length:
        return False
    # A second file of the same length would end likewise, but its numbers would start again.
    probed = (next(frames_from(place), closing[-1]) for place in _probes(begin, end))
    firsts = [frame.first for frame in probed]
    return firsts == sorted(firsts)


def _probes(begin: int, end: int) -> list[int]:
    """Places at doubling distances from both ends, so that some fall in a part of any size."""
    places = []
    distance = _NEAREST_PROBE
    while distance < end - begin:
        places += [begin + distance, end - distance]
        distance *= 2
    return sorted(places)


def _frame(head: bytes, block_size: int) -> _Frame | None:
    """None unless these bytes begin with a frame's header, by its checksum."""
    head = head.ljust(_LONGEST_HEADER, b"\0")
    size_code, rate_code = divmod(head[2], 16)
    # The number is coded as UTF-8 codes a character: leading ones count its bytes.
    ones = 8 - (head[4] ^ 0xFF).bit_length()
    if head[0] != 0xFF or size_code == 0 or ones in (1, 8):
        return None
    number = head[4] & 0x7F >> ones
    position = 4 + max(ones, 1)
    for byte in head[5:position]:
        number = number << 6 | byte & 0x3F
    if size_code in (6, 7):
        count = size_code - 5
        length = int.from_bytes(head[position : position + count]) + 1
        position += count
    elif size_code >= 8:
        length = 1 << size_code
    else:
        length = 192 if size_code == 1 else 144 << size_code
    position += {12: 1, 13: 2, 14: 2}.get(rate_code, 0)
    if _crc8(head[:position]) != head[position]:
        return None
    counts_samples = head[1] & 1  # or else frames
    first = number if counts_samples else number * block_size
    return _Frame(first, length, (rate_code, head[3] & 0x0F))


def _crc8(data: bytes) -> int:
    remainder = 0
    for byte in data:
        remainder ^= byte
        for _ in range(8):
            remainder = remainder << 1 ^ (0x107 if remainder & 0x80 else 0)
    return remainder
