"""Audio files, read by their content through libsndfile or else FFmpeg."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, BinaryIO

import av
import numpy as np
import soundfile
from numpy.typing import NDArray

Samples = NDArray[np.float32]  # [samples, channels]
BLOCK = 1 << 16
DECODER_ERRORS = (soundfile.SoundFileError, av.FFmpegError)


class Decoder(ABC):
    rate: int
    channels: int
    length: int  # in samples; what the file claims
    is_float: bool  # whether it stores samples that could be NaN

    @abstractmethod
    def blocks(self, start: int = 0) -> Iterator[Samples]:
        """The samples from `start` on."""

    @abstractmethod
    def close(self) -> None: ...


class ArrayDecoder(Decoder):
    def __init__(self, samples: NDArray[Any], rate: int) -> None:
        self.samples, self.rate = samples, rate
        self.length, self.channels = samples.shape
        self.is_float = samples.dtype.kind == "f"

    def blocks(self, start: int = 0) -> Iterator[Samples]:
        half_range = 2.0 ** (8 * self.samples.itemsize - 1)
        for first in range(start, self.length, BLOCK):
            with np.errstate(over="ignore"):  # too large is inf, and is refused as such
                block = self.samples[first : first + BLOCK].astype(np.float32, order="C")
            if not self.is_float:
                block = block / half_range - (self.samples.dtype.kind == "u")
            yield block

    def close(self) -> None:
        pass


class _Sequential(soundfile.SoundFile):
    # soundfile seeks after each read of a seekable file, and the MP3 decoder then loses its state.
    def seekable(self) -> bool:
        return False


class SoundfileDecoder(Decoder):
    def __init__(self, source: bytes | BinaryIO) -> None:
        self.source = source
        self.file = self._open()
        self.rate, self.channels = self.file.samplerate, self.file.channels
        self.length, self.is_mp3 = self.file.frames, self.file.format == "MP3"
        self.is_float = self.file.subtype in ("FLOAT", "DOUBLE")

    def _open(self) -> soundfile.SoundFile:
        if not isinstance(self.source, bytes):
            self.source.seek(0)
        return _Sequential(self.source)

    def blocks(self, start: int = 0) -> Iterator[Samples]:
        self.file.close()
        self.file = self._open()
        if start >= self.length:
            return
        if start:
            self.file.seek(start)
        while len(block := self.file.read(BLOCK, dtype="float32", always_2d=True)):
            yield block

    def close(self) -> None:
        self.file.close()


class FfmpegDecoder(Decoder):
    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        self.container = self._open()
        first = next(self._frames(), None)
        if first is None:
            self.close()
            raise ValueError("it holds no sound")
        self.rate, self.layout = first.sample_rate, first.layout
        self.channels, self.origin = first.layout.nb_channels, first.time or 0.0
        self.is_float = self.container.streams.audio[0].codec_context.name.startswith("pcm_f")
        self.length = self._measure()

    def _open(self) -> av.container.InputContainer:
        self.file.seek(0)
        # A playlist could otherwise send FFmpeg to other files, or to the network.
        options = {"protocol_whitelist": "none"}
        return av.open(_Nameless(self.file), "r", options=options, metadata_errors="ignore")

    def _rewind(self) -> None:
        self.container.close()
        self.container = self._open()

    def _frames(self) -> Iterator[av.AudioFrame]:
        if self.container.streams.audio:
            yield from self.container.decode(self.container.streams.audio[0])

    def _measure(self) -> int:
        stream = self.container.streams.audio[0]
        # Without an index the stated duration is a guess from the bit rate.
        if (
            stream.duration
            and stream.time_base
            and self.container.format.name not in ("mp3", "aac")
        ):
            return round(stream.duration * stream.time_base * self.rate)
        self._rewind()
        packets = self.container.demux(self.container.streams.audio[0])
        return round(sum(p.duration * p.time_base for p in packets if p.duration) * self.rate)

    def blocks(self, start: int = 0) -> Iterator[Samples]:
        self._rewind()
        position: int | None = 0
        if start > self.rate:  # half a second early, for the codec to settle
            self.container.seek(int((self.origin + start / self.rate - 0.5) * av.time_base))
            position = None
        # Packed samples: PyAV cannot hand over more than eight planes.
        converter = av.AudioResampler("flt", self.layout, self.rate)
        for frame in itertools.chain(self._frames(), [None]):
            if position is None and frame is not None:
                position = round(((frame.time or 0.0) - self.origin) * self.rate)
            for converted in converter.resample(frame):
                assert position is not None
                block = converted.to_ndarray().reshape(-1, self.channels).astype(np.float32)
                if position + len(block) > start:
                    yield block[max(start - position, 0) :]
                position += len(block)

    def close(self) -> None:
        self.container.close()


class _Nameless:
    """A file without its name, which FFmpeg would take as a hint."""

    def __init__(self, file: BinaryIO) -> None:
        self.read, self.tell, self._seek = file.read, file.tell, file.seek

    def seek(self, offset: int, whence: int = 0) -> int:
        try:
            return self._seek(offset, whence)
        except (OSError, ValueError):  # FFmpeg probes before the start of short files
            return -1
