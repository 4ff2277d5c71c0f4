"""Sources of samples that can be read from any position, and their resampling."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from typing import Any

import av
import numpy as np
import soundfile
import soxr
from numpy.typing import NDArray

from .containers.scan import Loss

Samples = NDArray[np.float32]  # [samples, channels]
Blocks = Generator[Samples, None, None]
BLOCK = 1 << 16
DECODER_ERRORS = (soundfile.SoundFileError, av.FFmpegError)
_MARGIN_SECONDS = 0.25  # before a seek's target, for the resampler's filter and MP3's bit reservoir


class Decoder(ABC):
    rate: int
    channels: int
    length: int  # in samples
    is_float: bool  # whether it stores samples that could be NaN
    losses: Sequence[Loss] = ()

    @abstractmethod
    def blocks(self, start: int = 0) -> Blocks:
        """The samples from `start` on."""

    def look_for_damage(self, everywhere: bool) -> None:  # noqa: B027
        """Finds the losses that reading would pass over or, with `everywhere`, all of them."""

    def close(self) -> None:  # noqa: B027
        """Lets go of whatever was kept open between readings."""


class ArrayDecoder(Decoder):
    def __init__(self, samples: NDArray[Any], rate: int) -> None:
        self.samples = samples
        self.rate = rate
        self.length, self.channels = samples.shape
        self.is_float = samples.dtype.kind == "f"

    def blocks(self, start: int = 0) -> Blocks:
        half_range = 2.0 ** (8 * self.samples.itemsize - 1)
        for first in range(start, self.length, BLOCK):
            with np.errstate(over="ignore"):  # too large is inf, and is refused as such
                block = self.samples[first : first + BLOCK].astype(np.float32, order="C")
            if not self.is_float:
                block = block / half_range - (self.samples.dtype.kind == "u")
            yield block


def between(blocks: Iterable[Samples], start: int, stop: float = math.inf) -> Blocks:
    """The samples from `start` to `stop`. No block past that is asked for."""
    for block in blocks if stop > start else ():
        if len(block) > start:
            yield block[max(start, 0) : int(min(stop, len(block)))]
        start = start - len(block)
        stop = stop - len(block)
        if stop <= 0:
            return


def gathered(blocks: Blocks) -> Blocks:
    """In blocks of at least BLOCK samples, but for the last. A codec's may be milliseconds each."""
    pending = []
    count = 0
    with closing(blocks):
        for block in blocks:
            pending.append(block)
            count += len(block)
            if count >= BLOCK:
                yield block if len(pending) == 1 else np.concatenate(pending)
                pending = []
                count = 0
    if pending:
        yield np.concatenate(pending)


def resample(blocks: Iterable[Samples], channels: int, own: int, rate: float) -> Blocks:
    if own == rate:
        yield from blocks
        return
    resampler = soxr.ResampleStream(own, rate, channels)
    for block in blocks:
        yield resampler.resample_chunk(block)
    yield resampler.resample_chunk(np.zeros((0, channels), np.float32), last=True)


def resample_from(
    read: Callable[[int], Blocks], channels: int, own: int, rate: int, start: int
) -> Blocks:
    """The samples at `rate` from `start` on. `read` seeks among those at the `own` rate."""
    # Reading begins where both rates have a sample, so that resampling shifts nothing.
    period = rate // math.gcd(rate, own)
    first = max(start - round(_MARGIN_SECONDS * rate), 0) // period * period
    with closing(read(first * own // rate)) as blocks:
        yield from between(resample(blocks, channels, own, rate), start - first)
