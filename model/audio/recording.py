"""A recording from a path, a file object or an array, checked and resampled as it streams."""

from __future__ import annotations

import logging
import math
import numbers
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any, BinaryIO, cast

import av
import numpy as np
from numpy.typing import NDArray

from ..host.system import can_seek
from ..host.worker import Worker
from .containers.packets import open_path
from .containers.scan import Loss
from .containers.source import AudioSource
from .decoders import (
    DECODER_ERRORS,
    ArrayDecoder,
    Blocks,
    Decoder,
    Samples,
    between,
    resample,
    resample_from,
)
from .file import FileDecoder

MIN_RATE = 4000
MAX_RATE = 384_000
MAX_CHANNELS = 32
# What a folder is searched for. A file that is named outright may have any name.
AUDIO_SUFFIXES = {
    *(".wav", ".wave", ".w64", ".rf64", ".flac", ".aif", ".aiff", ".aifc", ".caf", ".au", ".ogg"),
    *(".oga", ".opus", ".mp3", ".mp2", ".m4a", ".m4b", ".aac", ".alac", ".wma", ".wv", ".ape"),
    *(".mp4", ".m4v", ".mov", ".mkv", ".mka", ".webm", ".avi", ".3gp", ".ts", ".mts"),
}
_LISTED_LOSSES = 5

log = logging.getLogger(__name__)


class Recording:
    """Errors are ValueError, and name the recording and the cause."""

    def __init__(self, decoder: Decoder, name: str) -> None:
        self._decoder = decoder
        self.name = name
        check_rate(name, decoder.rate)
        if not 1 <= decoder.channels <= MAX_CHANNELS:
            raise ValueError(
                f"{name} has {decoder.channels} channels; expected 1 to {MAX_CHANNELS}"
            )
        self.rate = decoder.rate
        self.channels = decoder.channels
        self._first = 0  # of the samples that are read
        self._stop = math.inf
        self._wanted = range(sys.maxsize)  # those of them that are not just context
        self._is_checked = False
        self._has_reported = False

    @property
    def start(self) -> float:
        """The time of the first sample that is read."""
        return self._first / self.rate

    @property
    def seconds(self) -> float:
        """The length, without context. Damage that shows only in reading may change this."""
        return (min(self._wanted.stop, self._decoder.length) - self._wanted.start) / self.rate

    def narrow(self, start: float | None, end: float | None, context: float = 0.0) -> None:
        """From now on, only the part between these times is read, by seeking.

        So are `context` seconds on either side, but their faults pass in silence.
        """
        check_range(start, end)
        seconds = self.seconds
        first = round((start or 0) * self.rate)
        if start and first >= self._decoder.length:
            raise ValueError(f"start is {start:g} s, but {self.name} ends at {seconds:.2f} s")
        stop = sys.maxsize if end is None or end >= seconds else round(end * self.rate)
        margin = round(context * self.rate)
        self._wanted = range(first, stop)
        self._first = max(first - margin, 0)
        self._stop = stop + margin

    def _report_losses(self) -> None:
        """Warns, once, of the sound that the file is known to have lost."""
        if self._has_reported or not self._decoder.losses:
            return
        self._has_reported = True
        losses = [
            loss
            for loss in self._decoder.losses
            if loss.start < self._wanted.stop / self.rate
            and loss.start + (loss.length or 0) >= self._wanted.start / self.rate
        ]
        for loss in losses[:_LISTED_LOSSES]:
            log.warning("%s: %s", self.name, _describe(loss))
        if rest := losses[_LISTED_LOSSES:]:
            log.warning(
                "%s: another %.2f s of sound is lost in %d places from %.2f s to %.2f s",
                *(self.name, sum(loss.length or 0 for loss in rest), len(rest)),
                *(rest[0].start, rest[-1].start),
            )

    def check_damage(self, everywhere: bool) -> None:
        """Reports the losses that reading would pass over or, with `everywhere`, all of them."""
        if everywhere or not self._is_checked:
            with self._naming_errors(0):
                self._decoder.look_for_damage(everywhere)
            self._is_checked = True
        self._report_losses()

    def check_samples(self, everywhere: bool = True) -> None:
        """As `check_damage`, and looks through the recording if it could hold NaN or infinity."""
        self.check_damage(everywhere)
        if self._decoder.is_float:
            for _ in self._blocks(0):
                pass

    def stream(self, rate: float) -> Blocks:
        """The whole recording at `rate`, in blocks."""
        self.check_damage(everywhere=False)
        with closing(self._blocks(0)) as blocks:
            for block in resample(blocks, self.channels, self.rate, rate):
                self._report_losses()
                yield block
        self._report_losses()

    def span(self, start: int, count: int, rate: int) -> Samples:
        """`count` samples from `start`, both at `rate`, read by seeking. Zeros lie outside."""
        result = np.zeros((count, self.channels), np.float32)
        place = max(-start, 0)
        blocks = resample_from(self._blocks, self.channels, self.rate, rate, max(start, 0))
        with closing(blocks):
            for block in between(blocks, 0, count - place):
                result[place : place + len(block)] = block
                place += len(block)
        return result

    def _blocks(self, position: int) -> Blocks:
        position += self._first
        with closing(self._decoder.blocks(position)) as decoded:
            blocks = between(decoded, 0, self._stop - position)
            while True:
                with self._naming_errors(position):
                    block = next(blocks, None)
                if block is None:
                    return
                if not np.isfinite(block).all():
                    block = self._refuse_or_silence(block, position)
                position += len(block)
                yield block

    def _refuse_or_silence(self, block: Samples, position: int) -> Samples:
        """For a block with samples that are not finite."""
        places = position + np.flatnonzero(~np.isfinite(block).all(1))
        wanted = places[(places >= self._wanted.start) & (places < self._wanted.stop)]
        if len(wanted):
            time = wanted[0] / self.rate
            raise ValueError(f"{self.name} has a sample that is not finite at {time:.3f} s")
        return np.nan_to_num(block, nan=0, posinf=0, neginf=0)

    @contextmanager
    def _naming_errors(self, position: int) -> Iterator[None]:
        try:
            yield
        except (*DECODER_ERRORS, ValueError) as error:
            seconds = position / self.rate
            raise ValueError(f"{self.name} is damaged after {seconds:.2f} s: {error}") from None


def check_rate(name: str, rate: object) -> None:
    if not isinstance(rate, numbers.Real) or not float(rate).is_integer():
        raise ValueError(f"{name} needs its sample_rate, a whole number of Hz; got {rate!r}")
    if not MIN_RATE <= float(rate) <= MAX_RATE:
        raise ValueError(
            f"{name} has a sample rate of {rate} Hz; expected {MIN_RATE} to {MAX_RATE}"
        )


def check_range(start: float | None, end: float | None) -> None:
    for name, time in ("start", start), ("end", end):
        if time is not None and not (isinstance(time, numbers.Real) and 0 <= time < 1e12):
            raise ValueError(f"{name} is {time!r}; expected a number of seconds from 0")
    if end is not None and end <= (start or 0):
        raise ValueError(f"end is {end:g} s; expected a time after the start, {start or 0:g} s")


def stated_seconds(path: os.PathLike[str]) -> float:
    """A quick guess at a file's length: by its header or else its size, and 0 if it is no file."""
    if not os.path.isfile(path):
        return 0.0

    def by_header() -> float | None:
        with suppress(*DECODER_ERRORS, ValueError), open_path(os.fspath(path)) as container:
            if container.duration and container.duration > 0:
                return container.duration / av.time_base
        return None

    with closing(Worker()) as shelter:  # see containers/source.py
        return shelter.submit(by_header).result() or os.path.getsize(path) / 16_000


def _describe(loss: Loss) -> str:
    if loss.length is None:
        return f"it breaks off at {loss.start:.2f} s; how much sound is lost there is unknown"
    text = f"{loss.length:.2f} s of sound is lost at {loss.start:.2f} s"
    if loss.filled == loss.length:
        return f"{text}; silence takes its place"
    if loss.filled:
        return (
            f"{text}; silence fills only the limit of {loss.filled:g} s, "
            f"so later times are {loss.length - loss.filled:.2f} s early"
        )
    return f"{text}, where it breaks off"


@contextmanager
def open_recording(
    source: Any, sample_rate: int | None = None, audio_track: int | None = None
) -> Iterator[Recording]:
    """Opens a path, a binary file object, or an array or tensor with its `sample_rate`.

    Arrays are [samples], [samples, channels] or [channels, samples]. `audio_track` counts a file's
    audio tracks from 0; without it, the file's default track is read.
    """
    if audio_track is not None and not (
        isinstance(audio_track, numbers.Integral) and audio_track >= 0
    ):
        raise ValueError(f"audio_track is {audio_track!r}; expected a whole number from 0")
    is_path = isinstance(source, str | os.PathLike)
    if not is_path and not hasattr(source, "read"):
        if audio_track:
            raise ValueError("audio_track is for files; an array has one track")
        yield Recording(array_decoder(source, sample_rate), "the audio array")
        return
    if sample_rate is not None:
        raise ValueError("sample_rate is for arrays; a file states its own")
    with ExitStack() as stack:
        name = os.fsdecode(source) if is_path else str(getattr(source, "name", "the audio file"))
        file = stack.enter_context(open(source, "rb")) if is_path else source
        if not isinstance(file.read(0), bytes):
            raise TypeError(f"{name} is open as text; open it in binary mode")
        path = _path_for_libraries(name) if is_path else None
        if not can_seek(file):
            copy = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(file, copy)
            file = copy
        opened = AudioSource(cast(BinaryIO, file), path)
        stack.callback(opened.close)
        try:
            decoder = FileDecoder(opened, audio_track)
        except ValueError as error:
            raise ValueError(f"{name} {error}") from None
        stack.callback(decoder.close)
        yield Recording(decoder, name)


def _path_for_libraries(name: str) -> str | None:
    """None if it cannot be opened again. soundfile takes a .raw file for one with no header."""
    path = os.path.realpath(name)
    return path if os.path.isfile(path) and not path.lower().endswith(".raw") else None


def array_decoder(source: Any, rate: Any, channels: int | None = None) -> Decoder:
    """`channels`, if known, settles which way round a short array is."""
    if hasattr(source, "detach"):  # a tensor
        source = source.detach().cpu()
        source = source.float() if source.is_floating_point() else source
    samples: NDArray[Any] = np.asarray(source)
    if samples.dtype.kind not in "fiu":
        raise TypeError(
            f"audio must be a path, a binary file or an array of real numbers, not {samples.dtype}"
        )
    check_rate("an array", rate)
    if samples.ndim not in (1, 2):
        raise ValueError(f"audio has shape {samples.shape}; expected [samples, channels]")
    if samples.ndim == 1:
        samples = samples[:, None]
    elif 0 < len(samples) <= MAX_CHANNELS < samples.shape[1] or (
        len(samples) == channels != samples.shape[1]
    ):
        samples = samples.T
    return ArrayDecoder(samples, int(rate))
