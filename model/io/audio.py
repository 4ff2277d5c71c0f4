"""A recording from a path, a file object or an array, checked and resampled as it streams."""

from __future__ import annotations

import math
import numbers
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, BinaryIO, cast

import numpy as np
import soxr
from numpy.typing import NDArray

from .decoders import (
    DECODER_ERRORS,
    ArrayDecoder,
    Decoder,
    FfmpegDecoder,
    Samples,
    SoundfileDecoder,
)

MIN_RATE, MAX_RATE, MAX_CHANNELS = 4000, 384_000, 32
# What a folder is searched for. A file that is named outright may have any name.
AUDIO_SUFFIXES = {
    *(".wav", ".wave", ".w64", ".rf64", ".flac", ".aif", ".aiff", ".aifc", ".caf", ".au", ".ogg"),
    *(".oga", ".opus", ".mp3", ".mp2", ".m4a", ".m4b", ".aac", ".alac", ".wma", ".wv", ".ape"),
    *(".mp4", ".m4v", ".mov", ".mkv", ".mka", ".webm", ".avi", ".3gp"),
}
_MARGIN_SECONDS = 0.25  # around a span, for the resampler's filter and MP3's bit reservoir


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
        self.channels = decoder.channels
        self.seconds = decoder.length / decoder.rate

    def check_samples(self) -> None:
        """Looks through the whole recording now if its samples could be NaN or infinite."""
        if self._decoder.is_float:
            for _ in self._blocks(0):
                pass

    def stream(self, rate: int) -> Iterator[Samples]:
        """The whole recording at `rate`, in blocks."""
        if rate == self._decoder.rate:
            yield from self._blocks(0)
            return
        resampler = soxr.ResampleStream(self._decoder.rate, rate, self.channels)
        for block in self._blocks(0):
            yield resampler.resample_chunk(block)
        yield resampler.resample_chunk(np.zeros((0, self.channels), np.float32), last=True)

    def span(self, start: int, count: int, rate: int) -> Samples:
        """`count` samples from `start`, both at `rate`, read by seeking. Zeros lie outside."""
        own = self._decoder.rate
        margin = round(_MARGIN_SECONDS * rate)
        # Reading begins where both rates have a sample, so that resampling shifts nothing.
        period = rate // math.gcd(rate, own)
        first = max(start - margin, 0) // period * period
        wanted = max(start + count + margin - first, 0) * own // rate
        blocks = [np.zeros((0, self.channels), np.float32)]
        for block in self._blocks(first * own // rate):
            blocks.append(block[:wanted])
            if (wanted := wanted - len(block)) <= 0:
                break
        samples = np.concatenate(blocks)
        if own != rate:
            samples = soxr.resample(samples, own, rate)
        result = np.zeros((count, self.channels), np.float32)
        inside = samples[max(start - first, 0) : max(start + count - first, 0)]
        result[max(first - start, 0) :][: len(inside)] = inside
        return result

    def _blocks(self, position: int) -> Iterator[Samples]:
        rate, blocks = self._decoder.rate, self._decoder.blocks(position)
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


@contextmanager
def open_recording(source: Any, sample_rate: int | None = None) -> Iterator[Recording]:
    """Opens a path, a binary file object, or an array or tensor with its `sample_rate`.

    Arrays are [samples], [samples, channels] or [channels, samples].
    """
    is_path = isinstance(source, str | os.PathLike)
    if not is_path and not hasattr(source, "read"):
        yield Recording(_array_decoder(source, sample_rate), "the audio array")
        return
    if sample_rate is not None:
        raise ValueError("sample_rate is for arrays; a file states its own")
    with ExitStack() as stack:
        name = os.fspath(source) if is_path else str(getattr(source, "name", "the audio file"))
        file = stack.enter_context(open(source, "rb")) if is_path else source
        path = os.fsencode(source) if is_path and file.seekable() else None
        if not isinstance(file.read(0), bytes):
            raise TypeError(f"{name} is open as text; open it in binary mode")
        if not getattr(file, "seekable", bool)():
            copy = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(file, copy)
            file = copy
        yield Recording(_file_decoder(cast(BinaryIO, file), path, name, stack), name)


def _file_decoder(file: BinaryIO, path: bytes | None, name: str, stack: ExitStack) -> Decoder:
    """libsndfile, unless it fails, finds nothing, or sees less of an MP3 than FFmpeg does."""
    first = None
    with suppress(*DECODER_ERRORS, TypeError):  # TypeError: soundfile takes *.raw for headerless
        first = SoundfileDecoder(path or file)
        stack.callback(first.close)
        if not first.is_mp3 and first.length < 2**62 and any(map(len, first.blocks())):
            return first
    try:
        second = FfmpegDecoder(file)
    except (*DECODER_ERRORS, ValueError) as error:
        if first is not None:
            return first
        reason = "it is empty" if file.seek(0, os.SEEK_END) == 0 else error
        reason = getattr(reason, "strerror", None) or reason
        raise ValueError(f"{name} is not readable audio: {reason}") from None
    stack.callback(second.close)
    with suppress(*DECODER_ERRORS):
        whole = first is not None and abs(first.length - second.length) < second.rate / 8
        if first is not None and whole and any(map(len, first.blocks())):
            return first
    return second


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
