"""The packets of one audio track, decoded by FFmpeg."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import av
import numpy as np
from numpy.typing import NDArray

from .source import AudioSource
from .view import FileView

Key = tuple[int, int]  # a packet's timestamp and its place in the file; -1 where it has none

# FFmpeg's dispositions of a stream.
_DEFAULT = 1
_PICTURE = 1024
_RETRIES = 100  # errors in a row before a container counts as ended
_SOUGHT_PACKETS = 5000
# A playlist could send FFmpeg to other files, or to the network. These formats name none.
_SELF_CONTAINED = "aac,aiff,ape,asf,au,avi,caf,flac,flv,matroska,mov,mp3,mpegts,ogg,w64,wav,wv"
_PYAV = int(av.__version__.partition(".")[0])
# PyAV 19 dropped this argument. Before it, a tag that is not UTF-8 fails the whole file without.
_LENIENT: dict[str, Any] = {"metadata_errors": "ignore"} if _PYAV < 19 else {}


class Packet(NamedTuple):
    key: Key
    frames: list[av.AudioFrame] | None  # None: it cannot be decoded
    times: list[float | None]  # of the frames, in seconds
    after_damage: bool = False


class Packets(ABC):
    format = ""  # FFmpeg's name for the container
    tracks = 1  # of audio
    is_float = False  # whether the samples could be NaN
    end: float | None = None  # the time at which the file says that the track ends

    @abstractmethod
    def read(self, number: int = 0, key: Key = (-1, -1)) -> Generator[Packet, None, None]:
        """From the packet with this number and key. Times are for a reading from the start."""

    @abstractmethod
    def origin(self, first: float | None, longest_wait: float) -> float:
        """The zero of the file's clock. `first`: the first sound's time, if none is lost before."""


class NoSuchTrackError(ValueError):
    def __init__(self, wanted: int, count: int) -> None:
        expected = "only track 0" if count == 1 else f"tracks 0 to {count - 1}"
        super().__init__(f"has no audio track {wanted}; it has {expected}")


def open_container(source: AudioSource) -> av.container.InputContainer:
    """The whole file, which FFmpeg opens by itself if it has a path."""
    return open_view(FileView(source)) if source.path is None else open_path(source.path)


def open_path(path: str) -> av.container.InputContainer:
    options = {"protocol_whitelist": "file", "format_whitelist": _SELF_CONTAINED}
    return av.open(f"file:{path}", "r", options=options, **_LENIENT)


def open_view(view: FileView) -> av.container.InputContainer:
    return av.open(view.buffered(), "r", options={"protocol_whitelist": "none"}, **_LENIENT)


class FloatSamples:
    """Turns frames of any format into float32 [samples, channels]."""

    def __init__(self) -> None:
        self._format: tuple[str, str, int] | None = None

    def __call__(self, frame: av.AudioFrame) -> NDArray[np.float32]:
        own = frame.format.name, frame.layout.name, frame.sample_rate
        if own != self._format:
            self._format = own
            # Packed samples: PyAV cannot hand over more than eight planes.
            self._converter = av.AudioResampler("flt", frame.layout, frame.sample_rate)
        frame.pts = None
        channels = len(frame.layout.channels)
        parts = [
            part.to_ndarray().reshape(-1, channels) for part in self._converter.resample(frame)
        ]
        return np.concatenate(parts or [np.zeros((0, channels))], dtype=np.float32)


def _has(stream: Any, disposition: int) -> bool:
    return bool(stream.disposition.value & disposition)


def _start(stream: Any) -> float | None:
    return None if stream.start_time is None else float(stream.start_time * stream.time_base)


class ContainerPackets(Packets):
    """Raises ValueError or FFmpegError if there is no such track."""

    def __init__(
        self, opener: Callable[[], av.container.InputContainer], track: int | None
    ) -> None:
        self._open = opener
        with opener() as container:
            streams = container.streams.audio
            if track is not None and 0 < len(streams) <= track:
                raise NoSuchTrackError(track, len(streams))
            usable = [s for s in streams if s.codec_context is not None]
            if not usable or (track is not None and streams[track] not in usable):
                raise ValueError("FFmpeg has no decoder for it" if streams else "it holds no sound")
            default = max(usable, key=lambda stream: _has(stream, _DEFAULT))
            stream = default if track is None else streams[track]
            self.format = container.format.name.partition(",")[0]
            self.tracks = len(streams)
            self.is_float = stream.codec_context.name.startswith("pcm_f")
            self._index = stream.index
            self._start = _start(stream) or 0.0
            others = (s for s in (*streams, *container.streams.video) if s.index != stream.index)
            starts = (_start(other) for other in others if not _has(other, _PICTURE))
            self._other_starts = [start for start in starts if start is not None]
            self.end = self._stated_end(container, stream)

    def _stated_end(self, container: Any, stream: Any) -> float | None:
        """Only of containers that state it. For others FFmpeg guesses from the size."""
        if self.format in ("mov", "flac", "wv", "ape", "tta") and stream.duration:
            return self._start + float(stream.duration * stream.time_base)
        if self.format == "matroska":
            with suppress(KeyError, ValueError):
                hours, minutes, seconds = map(float, stream.metadata["DURATION"].split(":"))
                return min(3600 * hours + 60 * minutes + seconds, (container.duration or 0) / 1e6)
        if self.format == "flv" or (self.format == "matroska" and not self._other_starts):
            return container.duration and container.duration / av.time_base
        return None

    def origin(self, first: float | None, longest_wait: float) -> float:
        start = min([self._start if first is None else first, *self._other_starts])
        # These clocks start at 0, but in a lone track a short wait is only the encoder's delay.
        delay_only = not self._other_starts and abs(start) < 0.2
        if self.format in ("mov", "matroska") and start <= longest_wait and not delay_only:
            return 0.0
        return start

    def read(self, number: int = 0, key: Key = (-1, -1)) -> Generator[Packet, None, None]:
        if number and key[0] >= 0:
            with self._open() as container:
                packets = self._demux(container)
                with suppress(av.FFmpegError):
                    container.seek(key[0], stream=container.streams[self._index])
                for packet in itertools.islice(packets, _SOUGHT_PACKETS):
                    if packet is not None and _key(packet) == key:
                        yield from map(_decode, itertools.chain([packet], packets))
                        return
        with self._open() as container:  # no index, or a wrong one: count the packets
            yield from map(_decode, itertools.islice(self._demux(container), number, None))

    def read_from(self, seconds: float) -> Generator[Packet, None, None]:
        """From the last packet that the container's index has at or before this time."""
        with self._open() as container:
            stream: Any = container.streams[self._index]
            container.seek(int(seconds / stream.time_base), stream=stream)
            yield from map(_decode, self._demux(container))

    def _demux(self, container: Any) -> Iterator[av.Packet | None]:
        """None stands for a packet that cannot be read."""
        stream = container.streams[self._index]
        failures = 0
        if self.format == "flac":
            stream.codec_context.options = {"err_detect": "crccheck+explode"}
        while failures < _RETRIES:
            try:
                for packet in container.demux(stream):
                    failures = 0
                    yield packet
                return
            except (av.FFmpegError, IndexError):  # IndexError: a stream that appears midway
                failures += 1
                yield None


def _key(packet: av.Packet) -> Key:
    return -1 if packet.pts is None else packet.pts, -1 if packet.pos is None else packet.pos


def _decode(packet: Any) -> Packet:
    if packet is None:
        return Packet((-1, -1), None, [])
    try:
        frames = packet.decode()
    except av.FFmpegError:
        return Packet(_key(packet), None, [])
    return Packet(_key(packet), frames, [frame.time for frame in frames])
