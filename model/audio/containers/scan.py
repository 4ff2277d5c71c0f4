"""One pass through a track: where its sound lies on the clock, what is lost, and where to seek."""

from __future__ import annotations

import itertools
from array import array
from bisect import bisect_right
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from .packets import Packets

MAX_GAP = 600.0  # seconds of silence for one gap
MAX_FILLED = 6 * 3600.0  # seconds of silence for a whole file

JITTER = 0.015  # seconds by which timestamps may stray; less than a packet of Opus or AAC
_ROUNDING = 0.0015  # the same after a bad packet, when a gap is to be expected
_RESTART = 0.5  # a clock that goes back further has started anew
PADDING = 0.15  # by which a stated length may exceed the sound
_LOOKAHEAD = 8  # frames that must agree on a jump of the clock


class Loss(NamedTuple):
    """In seconds."""

    start: float
    length: float | None  # None: unknown
    filled: float = 0.0  # how much silence takes its place


class Run(NamedTuple):
    """Unbroken sound of one format."""

    start: float  # in seconds
    rate: int
    channels: int
    first: int  # among all the samples that the track's packets decode to
    length: int


class Mark(NamedTuple):
    """A packet from which decoding can begin."""

    sample: int  # the first that it decodes to
    packet: int  # its number
    timestamp: int  # with the next, its key
    place: int


START = Mark(0, 0, -1, -1)


class Marks:
    """One for each second, in 32 bytes each."""

    def __init__(self) -> None:
        self._columns = [array("q") for _ in Mark._fields]

    def append(self, mark: Mark) -> None:
        for column, value in zip(self._columns, mark, strict=True):
            column.append(value)

    def __getitem__(self, index: int) -> Mark:
        return Mark(*(column[index] for column in self._columns))

    def index_at(self, sample: int) -> int:
        """Of the last mark at or before this sample, or -1."""
        samples, *_ = self._columns
        return bisect_right(samples, sample) - 1


class _Frame(NamedTuple):
    lead: float  # its timestamp, less the duration of all frames before it
    after_damage: bool
    rate: int
    channels: int
    length: int


@dataclass
class Clock:
    """Passes from one part of a file to the next. In seconds."""

    now: float = 0.0  # where the sound so far ends
    shift: float = 0.0  # from a timestamp to its time
    filled: float = 0.0
    padding: float = 0.0  # how far the last packet reaches past the length that an MP4 states
    losses: list[Loss] = field(default_factory=list)

    def wait(self, gap: float, is_loss: bool) -> None:
        filled = min(gap, MAX_GAP, MAX_FILLED - self.filled)
        if is_loss or filled < gap:
            self.losses.append(Loss(max(self.now, 0.0), gap, filled))
        self.now += filled
        self.filled += filled
        self.shift -= gap - filled

    def end_early(self, missing: float | None) -> None:
        if not self.losses or self.losses[-1].start != self.now:
            self.losses.append(Loss(self.now, missing))


class TrackScan:
    """Decodes all of `packets`, and moves `clock` past them."""

    def __init__(self, packets: Packets, clock: Clock, continues: bool) -> None:
        self.runs: list[Run] = []
        self.marks = Marks()
        self._damaged = False
        frames = self._frames(packets)
        ahead = deque(itertools.islice(frames, _LOOKAHEAD))
        if ahead and not continues:
            first = None if ahead[0].after_damage else ahead[0].lead
            clock.shift = clock.now - packets.origin(first, MAX_GAP)
        elapsed = 0.0
        count = 0
        while ahead:
            frame = ahead[0]
            expected = clock.now - clock.shift - elapsed
            leads = [other.lead for other in ahead]
            gap = min(leads) - expected
            overlap = expected - max(leads)
            if jumps := gap > (_ROUNDING if frame.after_damage else JITTER):
                clock.wait(gap, is_loss=bool(count) or continues or frame.after_damage)
            elif not count and not clock.now and JITTER < overlap < MAX_GAP:
                clock.now = -overlap  # sound from before the clock's zero is not meant to be heard
            elif overlap > _RESTART and not continues:
                clock.shift += overlap
            if jumps or not self.runs or self.runs[-1][1:3] != (frame.rate, frame.channels):
                self.runs.append(Run(clock.now, frame.rate, frame.channels, count, 0))
            count += frame.length
            self.runs[-1] = Run(*self.runs[-1][:4], count - self.runs[-1].first)
            elapsed += frame.length / frame.rate
            clock.now += frame.length / frame.rate
            ahead.popleft()
            ahead.extend(itertools.islice(frames, 1))
        short = 0.0 if packets.end is None else packets.end + clock.shift - clock.now
        self.overruns = short < -PADDING  # the stated length
        clock.padding = -short if packets.format == "mov" and -PADDING <= short < 0 else 0.0
        if self._damaged or short > PADDING:
            clock.end_early(short if short > _ROUNDING else None)

    def _frames(self, packets: Packets) -> Iterator[_Frame]:
        elapsed = 0.0
        lead = 0.0
        count = 0
        marked = -2.0
        for number, packet in enumerate(packets.read()):
            self._damaged |= packet.frames is None or packet.after_damage
            # A packet that knows its place in the file is worth waiting for.
            if not self._damaged and elapsed >= marked + 1 + (packet.key[1] < 0):
                self.marks.append(Mark(count, number, *packet.key))
                marked = elapsed
            times = itertools.chain(packet.times, itertools.repeat(None))
            for frame, time in zip(packet.frames or (), times, strict=False):
                lead = lead if time is None else time - elapsed
                rate = frame.sample_rate
                length = frame.samples
                yield _Frame(lead, self._damaged, rate, len(frame.layout.channels), length)
                self._damaged = False
                elapsed = elapsed + length / rate
                count = count + length
