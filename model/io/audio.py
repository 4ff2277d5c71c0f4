"""A recording from a path, a file object or an array, checked and resampled as it streams."""

from __future__ import annotations

import logging
import numbers
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any, BinaryIO, cast

import numpy as np
from numpy.typing import NDArray

from .containers.survey import Loss
from .decoders import ArrayDecoder, Blocks, Decoder, Samples, between, resample, resample_from
from .playback import DECODER_ERRORS, FileDecoder

MIN_RATE, MAX_RATE, MAX_CHANNELS = 4000, 384_000, 32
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
        self._decoder, self.name = decoder, name
        if not MIN_RATE <= decoder.rate <= MAX_RATE:
            raise ValueError(
                f"{name} has a sample rate of {decoder.rate} Hz; expected {MIN_RATE} to {MAX_RATE}"
            )
        if not 1 <= decoder.channels <= MAX_CHANNELS:
            raise ValueError(
                f"{name} has {decoder.channels} channels; expected 1 to {MAX_CHANNELS}"
            )
        self.rate, self.channels = decoder.rate, decoder.channels
        self.seconds = decoder.length / decoder.rate
        self._unreported = decoder.losses

    def report_losses(self) -> None:
        """Warns, once, of the sound that the file has lost."""
        losses, self._unreported = self._unreported, ()
        for loss in losses[:_LISTED_LOSSES]:
            log.warning("%s: %s", self.name, _describe(loss))
        if rest := losses[_LISTED_LOSSES:]:
            log.warning(
                "%s: another %.2f s of sound is lost in %d places from %.2f s to %.2f s",
                *(self.name, sum(loss.length or 0 for loss in rest), len(rest)),
                *(rest[0].start, rest[-1].start),
            )

    def check_samples(self) -> None:
        """Reports losses, and looks through the recording now if it could hold NaN or infinity."""
        self.report_losses()
        if self._decoder.is_float:
            for _ in self._blocks(0):
                pass

    def stream(self, rate: float) -> Iterator[Samples]:
        """The whole recording at `rate`, in blocks."""
        self.report_losses()
        return resample(self._blocks(0), self.channels, self.rate, rate)

    def span(self, start: int, count: int, rate: int) -> Samples:
        """`count` samples from `start`, both at `rate`, read by seeking. Zeros lie outside."""
        result, place = np.zeros((count, self.channels), np.float32), max(-start, 0)
        blocks = resample_from(self._blocks, self.channels, self.rate, rate, max(start, 0))
        with closing(blocks):
            for block in between(blocks, 0, count - place):
                result[place : place + len(block)] = block
                place += len(block)
        return result

    def _blocks(self, position: int) -> Blocks:
        rate, blocks = self.rate, self._decoder.blocks(position)
        while True:
            try:
                block = next(blocks, None)
            except (*DECODER_ERRORS, ValueError) as error:
                raise ValueError(
                    f"{self.name} is damaged after {position / rate:.2f} s: {error}"
                ) from None
            if block is None:
                return
            if not np.isfinite(block).all():
                time = (position + np.isfinite(block).all(1).argmin()) / rate
                raise ValueError(f"{self.name} has a sample that is not finite at {time:.3f} s")
            position += len(block)
            yield block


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
        yield Recording(_array_decoder(source, sample_rate), "the audio array")
        return
    if sample_rate is not None:
        raise ValueError("sample_rate is for arrays; a file states its own")
    with ExitStack() as stack:
        name = os.fspath(source) if is_path else str(getattr(source, "name", "the audio file"))
        file = stack.enter_context(open(source, "rb")) if is_path else source
        if not isinstance(file.read(0), bytes):
            raise TypeError(f"{name} is open as text; open it in binary mode")
        if not getattr(file, "seekable", bool)():
            copy = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(file, copy)
            file, is_path = copy, False
        try:
            decoder = FileDecoder(cast(BinaryIO, file), audio_track, remember=is_path)
        except ValueError as error:
            raise ValueError(f"{name} {error}") from None
        stack.callback(decoder.close)
        yield Recording(decoder, name)


def _array_decoder(source: Any, rate: int | None) -> Decoder:
    if hasattr(source, "detach"):  # a tensor
        source = source.detach().cpu()
        source = source.float() if source.is_floating_point() else source
    samples: NDArray[Any] = np.asarray(source)
    if samples.dtype.kind not in "fiu":
        raise TypeError(
            f"audio must be a path, a binary file or an array of real numbers, not {samples.dtype}"
        )
    if not isinstance(rate, numbers.Real) or not float(rate).is_integer():
        raise ValueError(f"an array needs its sample_rate, a whole number of Hz; got {rate!r}")
    if samples.ndim not in (1, 2):
        raise ValueError(f"audio has shape {samples.shape}; expected [samples, channels]")
    if samples.ndim == 1:
        samples = samples[:, None]
    elif 0 < samples.shape[0] <= MAX_CHANNELS < samples.shape[1]:
        samples = samples.T
    return ArrayDecoder(samples, int(rate))
