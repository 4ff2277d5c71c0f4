"""Reads an audio file by its layout: each stretch at its time, with silence between them."""

from __future__ import annotations

import os
from bisect import bisect_right
from collections.abc import Generator
from contextlib import closing
from functools import partial
from typing import BinaryIO

import av
import numpy as np
import soundfile

from .containers.layout import Layout, SequentialSoundFile, Stretch, find_layout, open_packets
from .containers.view import View
from .decoders import BLOCK, Blocks, Decoder, Samples, between, resample_from

DECODER_ERRORS = (soundfile.SoundFileError, av.FFmpegError)
_REMEMBERED = 20_000  # layouts; the trainer opens a file anew for each segment
_MARK = 4  # integers

_layouts: dict[tuple[object, ...], Layout] = {}


def _remembered_layout(file: BinaryIO, track: int | None) -> Layout:
    status = os.fstat(file.fileno())
    key = status.st_dev, status.st_ino, status.st_size, status.st_ctime_ns, file.name, track
    if (layout := _layouts.get(key)) is None:
        if len(_layouts) >= _REMEMBERED:
            _layouts.clear()
        layout = _layouts[key] = find_layout(file, track)
    return layout


class FileDecoder(Decoder):
    """Stretches of different formats come at the highest rate and with the most channels."""

    def __init__(self, file: BinaryIO, track: int | None, remember: bool) -> None:
        self._file, self._track = file, track
        layout = (_remembered_layout if remember else find_layout)(file, track)
        self._stretches, seconds, self.losses, self.is_float = layout
        self.rate = max(stretch.run.rate for stretch in self._stretches)
        self.channels = max(stretch.run.channels for stretch in self._stretches)
        self.length = round(seconds * self.rate)
        self._cursor: _Cursor | None = None

    def _extent(self, stretch: Stretch) -> range:
        first = round(stretch.run.start * self.rate)
        return range(first, first + round(stretch.run.length * self.rate / stretch.run.rate))

    def blocks(self, start: int = 0) -> Blocks:
        for stretch in self._stretches:
            run, extent = stretch.run, self._extent(stretch)
            for first in range(start, extent.start, BLOCK):
                yield np.zeros((min(BLOCK, extent.start - first), self.channels), np.float32)
            if (start := max(start, extent.start)) >= extent.stop:
                continue
            read = partial(self._read, stretch)
            blocks = resample_from(read, run.channels, run.rate, self.rate, start - extent.start)
            with closing(blocks):
                for block in between(blocks, 0, extent.stop - start):
                    if run.channels < self.channels:
                        block = block.take(range(self.channels), axis=1, mode="wrap")
                    start += len(block)
                    yield block
            if extent.stop - start > self.rate / 8:
                raise ValueError("it ends earlier than when it was opened")

    def _read(self, stretch: Stretch, start: int) -> Blocks:
        run, view = stretch.run, View(self._file, stretch.spans)
        if stretch.marks is None:
            with SequentialSoundFile(view.buffered()) as file:
                if start:
                    file.seek(start)
                for first in range(start, run.length, BLOCK):
                    yield file.read(min(BLOCK, run.length - first), "float32", always_2d=True)
            return
        if self._cursor is None or not self._cursor.is_near(stretch, run.first + start):
            self.close()
            self._cursor = _Cursor(view, self._track, stretch, run.first + start)
        yield from self._cursor.read(run.first + start, run.first + run.length)

    def close(self) -> None:
        if self._cursor is not None:
            self._cursor.frames.close()


class _Cursor:
    """A place among all the samples of a part. It outlives a stretch, as the next may follow on."""

    def __init__(self, view: View, track: int | None, stretch: Stretch, start: int) -> None:
        assert stretch.marks is not None
        self._marks = marks = stretch.marks
        # Decoding begins a mark early, for the codec to settle.
        mark = _MARK * (bisect_right(marks[::_MARK], start) - 1)
        early, exact = (marks[n : n + _MARK].tolist() for n in (mark - _MARK, mark))
        if mark <= _MARK:
            early = exact = [0, 0, -1, -1]
        self._position = exact[0]
        self.frames = self._decode(view, track, early, exact[1])

    def is_near(self, stretch: Stretch, start: int) -> bool:
        return stretch.marks is self._marks and 0 <= start - self._position < BLOCK

    def read(self, start: int, stop: int) -> Blocks:
        while self._position < stop and (block := next(self.frames, None)) is not None:
            first, self._position = self._position, self._position + len(block)
            if self._position > start:
                yield block[max(start - first, 0) :]

    @staticmethod
    def _decode(
        view: View, track: int | None, mark: list[int], first: int
    ) -> Generator[Samples, None, None]:
        """The frames from packet `first` on, decoded from `mark`."""
        kind = None
        _, number, time, place = mark
        for packet in open_packets(view, track).read(number, (time, place)):
            for frame in packet.frames or () if number >= first else ():
                if kind != (kind := (frame.format.name, frame.layout.name, frame.sample_rate)):
                    # Packed samples: PyAV cannot hand over more than eight planes.
                    converter = av.AudioResampler("flt", frame.layout, frame.sample_rate)
                frame.pts = None
                for converted in converter.resample(frame):
                    yield converted.to_ndarray().reshape(converted.samples, -1).astype(np.float32)
            number += 1
