"""Audio as the network hears it: at its rate and at standard pitch, in blocks."""

from __future__ import annotations

import itertools
import numbers
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

from ..audio.decoders import BLOCK, Blocks, Samples, gathered, resample
from ..audio.recording import Recording, array_decoder
from ..audio.tuning.estimation import choose_tuning
from ..audio.tuning.partials import STANDARD
from ..audio.tuning.varispeed import OVERSAMPLING, Varispeed
from ..host.worker import Worker
from ..notes.events import Event


class PreparedAudio(NamedTuple):
    name: str
    channels: int
    blocks: Iterator[Samples]
    clock: Callable[[float], float]  # from a time that the network hears to the recording's
    seconds: float = 0.0  # that were asked for, if known
    start: float = 0.0  # of the part that was asked for. More may be heard
    end: float | None = None

    def on_its_clock(self, event: Event) -> Event:
        return replace(event, onset=self.clock(event.onset), offset=self.clock(event.offset))


@contextmanager
def hear(
    recording: Recording, tuning: str | float, rate: int, ahead: int
) -> Iterator[PreparedAudio]:
    """A thread decodes about `ahead` samples before they are asked for, from now on."""
    recording.check_samples(everywhere=False)
    chosen = choose_tuning(recording) if tuning == "auto" else float(tuning)
    if isinstance(chosen, Varispeed):
        blocks = chosen.play(recording.stream(OVERSAMPLING * rate), rate)
    else:
        blocks = recording.stream(rate / (STANDARD / chosen))

    def clock(time: float) -> float:
        if isinstance(chosen, Varispeed):
            return recording.start + chosen.recorded_time(time)
        return recording.start + time * (STANDARD / chosen)

    with _read_ahead(gathered(blocks), ahead // BLOCK + 1) as ready:
        yield PreparedAudio(recording.name, recording.channels, ready, clock, recording.seconds)


@contextmanager
def _read_ahead(blocks: Blocks, count: int) -> Iterator[Iterator[Samples]]:
    def read() -> Samples | None:
        return next(blocks, None)

    def ready() -> Iterator[Samples]:
        while (block := reads.popleft().result()) is not None:
            reads.append(worker.submit(read))
            yield block

    with closing(blocks), closing(Worker()) as worker:
        reads = deque(worker.submit(read) for _ in range(count))
        yield ready()


def hear_blocks(blocks: Iterable[Any], own: int, tuning: str | float, rate: int) -> PreparedAudio:
    """Waits for the first block that holds a sample, whose channels all must have."""
    checked = _checked(blocks, own)
    first = list(itertools.islice(checked, 1))
    channels = first[0].shape[1] if first else 1
    speed = STANDARD / float(tuning) if isinstance(tuning, numbers.Real) else 1.0
    resampled = resample(itertools.chain(first, checked), channels, own, rate / speed)
    return PreparedAudio("the stream", channels, resampled, lambda time: time * speed)


def _checked(blocks: Iterable[Any], rate: int) -> Iterator[Samples]:
    channels = None
    for number, block in enumerate(blocks):
        try:
            decoder = array_decoder(block, rate, channels)
        except (TypeError, ValueError) as error:
            raise type(error)(f"block {number}: {error}") from None
        if not decoder.length or not decoder.channels:
            continue
        if decoder.channels != (channels := channels or decoder.channels):
            raise ValueError(
                f"block {number} has {decoder.channels} channels; expected {channels}, as before"
            )
        yield from Recording(decoder, f"block {number}").stream(rate)
