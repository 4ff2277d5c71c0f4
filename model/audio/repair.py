"""Reads an audio file by its layout: each run at its time, with silence between them."""

from __future__ import annotations

from contextlib import closing
from functools import partial

import numpy as np

from .containers.layout import Layout, LocatedRun, SequentialSoundFile, find_layout, open_packets
from .containers.packets import FloatSamples
from .containers.scan import START, Mark, Marks
from .containers.source import AudioSource
from .containers.view import FileView
from .decoders import BLOCK, Blocks, Decoder, Samples, between, resample_from

_layouts: dict[object, Layout] = {}


class RepairingDecoder(Decoder):
    """Stretches of different formats come at the highest rate and with the most channels.

    If it takes over from another decoder, they come `like` that one's instead.
    """

    def __init__(self, source: AudioSource, track: int | None, like: Decoder | None = None) -> None:
        self._source = source
        self._track = track
        layout = source.remembered(_layouts, track, partial(find_layout, source, track))
        runs = [located.run for located in layout.runs]
        self.rate = like.rate if like else max(run.rate for run in runs)
        self.channels = like.channels if like else max(run.channels for run in runs)
        self.length = round(layout.seconds * self.rate)
        self.losses = layout.losses
        self.is_float = layout.is_float
        self._runs = layout.runs
        self._cursor: _Cursor | None = None

    def _extent(self, located: LocatedRun) -> range:
        first = round(located.run.start * self.rate)
        return range(first, first + round(located.run.length * self.rate / located.run.rate))

    def blocks(self, start: int = 0) -> Blocks:
        for located in self._runs:
            run = located.run
            extent = self._extent(located)
            for first in range(start, extent.start, BLOCK):
                yield np.zeros((min(BLOCK, extent.start - first), self.channels), np.float32)
            start = max(start, extent.start)
            if start >= extent.stop:
                continue
            read = partial(self._read, located)
            blocks = resample_from(read, run.channels, run.rate, self.rate, start - extent.start)
            with closing(blocks):
                for block in between(blocks, 0, extent.stop - start):
                    start += len(block)
                    yield self._with_our_channels(block)
            if extent.stop - start > self.rate / 8:
                raise ValueError("it ends earlier than when it was opened")

    def _with_our_channels(self, block: Samples) -> Samples:
        if block.shape[1] > self.channels:
            block = block.mean(1, keepdims=True)
        if block.shape[1] < self.channels:
            block = block.take(range(self.channels), axis=1, mode="wrap")
        return block

    def _read(self, located: LocatedRun, start: int) -> Blocks:
        run = located.run
        view = FileView(self._source, located.spans)
        if located.marks is None:
            with SequentialSoundFile(view.buffered()) as file:
                file.skip(start)
                for first in range(start, run.length, BLOCK):
                    yield file.read(min(BLOCK, run.length - first), "float32", always_2d=True)
            return
        if self._cursor is None or not self._cursor.is_near(located.marks, run.first + start):
            self.close()
            self._cursor = _Cursor(view, self._track, located.marks, run.first + start)
        yield from self._cursor.read(run.first + start, run.first + run.length)

    def close(self) -> None:
        if self._cursor is not None:
            self._cursor.frames.close()


class _Cursor:
    """A place among all the samples of a part. It outlives a run, as the next may follow on."""

    def __init__(self, view: FileView, track: int | None, marks: Marks, start: int) -> None:
        self._marks = marks
        index = marks.index_at(start)
        # Decoding begins a mark early, for the codec to settle.
        early, exact = (marks[index - 1], marks[index]) if index > 1 else (START, START)
        self._position = exact.sample
        self.frames = self._decode(view, track, early, exact)

    def is_near(self, marks: Marks, start: int) -> bool:
        return marks is self._marks and 0 <= start - self._position < BLOCK

    def read(self, start: int, stop: int) -> Blocks:
        while self._position < stop and (block := next(self.frames, None)) is not None:
            first = self._position
            self._position += len(block)
            if self._position > start:
                yield block[max(start - first, 0) :]

    @staticmethod
    def _decode(view: FileView, track: int | None, early: Mark, exact: Mark) -> Blocks:
        """The frames from `exact` on, decoded from `early`."""
        samples_of = FloatSamples()
        packets = open_packets(view, track).read(early.packet, (early.timestamp, early.place))
        for number, packet in enumerate(packets, early.packet):
            if number >= exact.packet:
                yield from map(samples_of, packet.frames or ())
