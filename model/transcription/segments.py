"""Cutting a stream of samples into overlapping segments."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..audio.decoders import Samples
from ..network.config import MAX_SEGMENT_SECONDS, MIN_SEGMENT_SECONDS, NetworkConfig


class Segment(NamedTuple):
    samples: Samples
    first: int  # its first frame
    settled: int  # no later segment has a say in the frames before this one
    is_last: bool


@dataclass(frozen=True)
class Segmentation:
    """All but `rate` are in samples."""

    rate: int
    hop: int
    length: int
    step: int  # a whole number of hops, so that frames line up from segment to segment
    lead: int  # zeros before the recording

    @classmethod
    def of(
        cls, config: NetworkConfig, seconds: float | None = None, step: float | None = None
    ) -> Segmentation:
        """With only one of the two given, the step is half of the length."""
        if seconds is None:
            seconds = config.segment_seconds if step is None else 2 * step
            step = config.step_seconds if step is None else step
        elif step is None:
            step = seconds / 2
        if not MIN_SEGMENT_SECONDS <= seconds <= MAX_SEGMENT_SECONDS:
            raise ValueError(
                f"the segment length is {seconds} s; "
                f"expected {MIN_SEGMENT_SECONDS} to {MAX_SEGMENT_SECONDS:g}"
            )
        if not MIN_SEGMENT_SECONDS / 2 <= step <= seconds:
            raise ValueError(
                f"the segment step is {step} s; expected {MIN_SEGMENT_SECONDS / 2} to {seconds}, "
                "the segment length"
            )
        rate = config.sample_rate
        hop = config.hop
        length = math.ceil(seconds * rate)
        hops = max(1, min(math.ceil(step * rate / hop), length // hop))
        return cls(rate, hop, length, hops * hop, math.ceil((seconds - step) * rate))

    def start_time(self, index: int) -> float:
        """When a segment begins, in seconds of the recording."""
        return (index * self.step - self.lead) / self.rate

    def cut(self, blocks: Iterable[Samples], channels: int) -> Iterator[Samples]:
        """Every segment that holds some of the recording, filled up with zeros.

        A recording shorter than one hop is too short to hold a note, and gives none.
        """
        pending = [np.zeros((self.lead, channels), np.float32)]
        count = self.lead
        total = 0
        for block in blocks:
            pending.append(block)
            count = count + len(block)
            total = total + len(block)
            while count >= self.length:
                samples = np.concatenate(pending)
                yield samples[: self.length]
                pending = [samples[self.step :]]
                count = count - self.step
        samples = np.concatenate(pending)
        for first in range(0, count if total >= self.hop else 0, self.step):
            yield np.pad(samples[first:], ((0, self.length - (count - first)), (0, 0)))

    def numbered(self, blocks: Iterable[Samples], channels: int) -> Iterator[Segment]:
        """The pieces of `cut` as segments. None of them is marked as the last."""
        for index, samples in enumerate(self.cut(blocks, channels)):
            first = -((self.lead - index * self.step) // self.hop)
            yield Segment(samples, first, first + self.step // self.hop, False)

    def cover(self, blocks: Iterable[Samples], channels: int) -> Iterator[Segment]:
        """As few segments as hold the recording, from its first sample and with no lead.

        The last one ends with the recording. To spare one more, it may give up half its overlap.
        """
        hop = self.hop
        slack = (self.length - self.step) // 2
        pending = [np.zeros((0, channels), np.float32)]
        kept = first = total = 0  # where the pending samples start, and the next segment
        for block in blocks:
            pending.append(block)
            total += len(block)
            while total > first + self.length + slack * bool(first):
                pending = [np.concatenate(pending)[first - kept :]]
                kept = first
                first += self.step
                yield Segment(pending[0][: self.length], kept // hop, first // hop, False)
        if total >= hop:
            first = max(-((self.length - total) // hop), 0) * hop
            samples = np.concatenate(pending)[first - kept :]
            samples = np.pad(samples, ((0, self.length - len(samples)), (0, 0)))
            yield Segment(samples, first // hop, total // hop + 1, True)
