"""Reads a file that looks intact with its own library, and stops at the first sign that it is not.

Nothing here mends anything. The evidence that costs no decoding is looked at when the file is
opened, and the rest shows while it is read.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from functools import partial

from ..host.system import path_for_libsndfile
from .containers import chunks, extents, flac, frames, ogg, parts
from .containers.layout import SequentialSoundFile
from .containers.packets import ContainerPackets, FloatSamples, Packet, open_container
from .containers.scan import JITTER, MAX_GAP, PADDING
from .containers.source import AudioSource
from .containers.view import FileView
from .decoders import BLOCK, DECODER_ERRORS, Blocks, Decoder, between

_MP3_PADDING = 4608  # samples that an encoder may add, and that libsndfile takes off
_SETTLING = 0.5  # seconds that a codec decodes before the sample that is sought

_walks: dict[object, int | None] = {}  # the results of those checks that read a whole file


class NeedsScanError(Exception):
    """The file is not as plain as it looked."""


def open_intact(source: AudioSource, track: int | None) -> Decoder | None:
    """None if the file's outline shows damage, or is of a kind that cannot show it."""
    try:
        with _errors_as_evidence():
            return _open(source, track)
    except NeedsScanError:
        return None


def _open(source: AudioSource, track: int | None) -> Decoder | None:
    view = FileView(source)
    start = view.after_tags(0)
    kind = parts.kind_at(view, start)
    if kind in (parts.MP4, parts.MATROSKA):
        is_fragmented = any(box.name == b"moof" for box in extents.boxes(view, 0))
        is_whole = kind.stated_end(view, 0) == view.size and not is_fragmented
        return FFmpegDecoder(source, track) if is_whole else None
    if track:  # the others have one
        return None
    if kind is parts.FLAC:
        return SoundFileDecoder(source) if flac.is_as_stated(view, start) else None
    if view.at(0, len(ogg.SIGNATURE)) == ogg.SIGNATURE:
        is_whole = bool(source.remembered(_walks, "ogg", partial(ogg.is_one_whole_stream, view)))
        return SoundFileDecoder(source) if is_whole else None
    if chunks.is_as_stated(view):
        return None if chunks.needs_ffmpeg(view) else SoundFileDecoder(source)
    length = source.remembered(_walks, "mp3", partial(frames.unbroken_mp3_length, view))
    if length is None:
        return None
    decoder = SoundFileDecoder(source)
    return decoder if 0 <= length - decoder.length <= _MP3_PADDING else None


@contextmanager
def _errors_as_evidence() -> Iterator[None]:
    """A library cannot tell damage from a failed read. The scan reads in Python, which can."""
    try:
        yield
    except (*DECODER_ERRORS, ValueError) as error:
        raise NeedsScanError from error


def _drain(source: AudioSource, steps: Generator[object, None, None]) -> None:
    with closing(steps):
        for _ in steps:
            source.raise_failure()  # such as an interrupt


class SoundFileDecoder(Decoder):
    """WAV and its relatives, FLAC, Ogg and MP3, by libsndfile."""

    def __init__(self, source: AudioSource) -> None:
        self._source = source
        with self._open() as file:
            self.rate = file.samplerate
            self.channels = file.channels
            self.length = file.frames
            self.is_float = file.subtype in ("FLOAT", "DOUBLE")
            self._format = file.format

    def _open(self) -> SequentialSoundFile:
        path = self._source.path
        if path is None:
            return SequentialSoundFile(FileView(self._source).buffered())
        return SequentialSoundFile(path_for_libsndfile(path))

    def blocks(self, start: int = 0) -> Blocks:
        if start >= self.length:
            return
        with _errors_as_evidence(), self._open() as file:
            file.skip(start)
            for first in range(start, self.length, BLOCK):
                count = min(BLOCK, self.length - first)
                block = file.read(count, "float32", always_2d=True)
                if len(block) < count:
                    raise NeedsScanError
                yield block

    def look_for_damage(self, everywhere: bool) -> None:
        if self._format == "MP3":  # libsndfile passes over a bad frame without a word
            _drain(self._source, self._mp3_packets())
        # A gap in an Ogg shows only at the end, as sound that is missing.
        if self._format == "OGG" or (self._format == "FLAC" and everywhere):
            _drain(self._source, self.blocks())

    def _mp3_packets(self) -> Generator[Packet, None, None]:
        with _errors_as_evidence():
            for packet in ContainerPackets(partial(open_container, self._source), None).read():
                if packet.frames is None:
                    raise NeedsScanError
                yield packet


class FFmpegDecoder(Decoder):
    """MP4 and Matroska, as long as each frame follows on from the one before."""

    def __init__(self, source: AudioSource, track: int | None) -> None:
        self._source = source
        self._packets = ContainerPackets(partial(open_container, source), track)
        with closing(self._packets.read()) as packets:
            opening = next((packet for packet in packets if packet.frames != []), None)
        if opening is None or not opening.frames or opening.times[0] is None:
            raise NeedsScanError
        self._first_time = opening.times[0]
        origin = self._packets.origin(self._first_time, MAX_GAP)
        if self._packets.end is None or abs(self._first_time - origin) > JITTER:
            raise NeedsScanError
        self.rate = opening.frames[0].sample_rate
        self.channels = len(opening.frames[0].layout.channels)
        self.length = round((self._packets.end - origin) * self.rate)
        self.is_float = self._packets.is_float

    def blocks(self, start: int = 0) -> Blocks:
        if start and self._packets.format != "mov":
            raise NeedsScanError  # Matroska's timestamps are too coarse to find a sample by
        with _errors_as_evidence(), closing(self._decoded(start)) as blocks:
            yield from blocks

    def _decoded(self, start: int) -> Blocks:
        early = start / self.rate - _SETTLING
        is_sought = early > _SETTLING
        sought = self._packets.read_from(self._first_time + early) if is_sought else None
        position = None if is_sought else 0
        samples_of = FloatSamples()
        with closing(sought or self._packets.read()) as packets:
            for packet in packets:
                if packet.frames is None:
                    raise NeedsScanError
                for frame, time in zip(packet.frames, packet.times, strict=True):
                    stamp = None if time is None else round((time - self._first_time) * self.rate)
                    if position is None and stamp is not None and stamp <= start:
                        position = stamp
                    if position is None or abs((stamp or position) - position) > JITTER * self.rate:
                        raise NeedsScanError
                    samples = samples_of(frame)
                    if (frame.sample_rate, samples.shape[1]) != (self.rate, self.channels):
                        raise NeedsScanError
                    yield from between([samples], start - position)
                    position += len(samples)
        if position is None or abs(position - self.length) > PADDING * self.rate:
            raise NeedsScanError

    def look_for_damage(self, everywhere: bool) -> None:
        if everywhere:
            _drain(self._source, self.blocks())
