"""`SegmentCRF` beside a plain loop and two other libraries, in float32 on two threads."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from semicrf_kernels import SegmentCRF
from semicrf_kernels.benchmark.plain import segment_log_partition

from . import segment_peers
from .turns import ROUNDS, Call, by_turns
from .worker import Task


class Shape(NamedTuple):
    items: int = 32
    frames: int = 300
    durations: int = 30
    labels: int = 39

    def __str__(self) -> str:
        return f"{self.items} \N{MULTIPLICATION SIGN} {self.frames:,}, K = {self[2]}, C = {self[3]}"

    def draw(self) -> list[Tensor]:
        """The emissions, transitions and durations, all unit normal."""
        torch.manual_seed(0)
        torch.set_num_threads(2)
        sizes = (self.items, self.frames), (self.labels,), (self.durations,)
        return [torch.randn(*rows, self.labels, requires_grad=True) for rows in sizes]


def _ours(emission: Tensor, transition: Tensor, duration: Tensor) -> SegmentCRF:
    return SegmentCRF.from_frames(emission, transition, duration=duration)


def _with_backward(value: Callable[..., Tensor], scores: list[Tensor]) -> Call:
    return lambda: torch.autograd.grad(value(*scores).sum(), scores, allow_unused=True)


def _log_z(scores: list[Tensor]) -> Call:
    return _with_backward(lambda *given: _ours(*given).log_partition(), scores)


def _race(ours: Call, yardstick: Call, rounds: int, warm: int = 1) -> Task:
    calls = {"ours": ours, "yardstick": yardstick}
    return Task(lambda: {"times": by_turns(calls, rounds, warm)})


def log_z(shape: Shape, peer: str) -> Task:
    """With backward, beside "a plain loop" or "flash-semicrf"."""
    scores = shape.draw()
    ours = _log_z(scores)
    if peer == "a plain loop":
        return _race(ours, _with_backward(segment_log_partition, scores), 11)
    lengths = torch.full((shape.items,), shape.frames)
    theirs = _with_backward(partial(segment_peers.flash_semicrf, lengths=lengths), scores)
    ours()
    return _race(ours, theirs, ROUNDS, warm=0)


def decoding(shape: Shape, peer: str) -> Task:
    """Both sides end with Python lists."""
    scores = shape.draw()
    return _race(
        lambda: _ours(*scores).decode().tolist(), lambda: segment_peers.plain_decode(*scores), 11
    )


def growth(shape: Shape) -> Task:
    """log Z with backward, beside the same on a tenth of the frames."""
    return _race(_log_z(shape.draw()), _log_z(shape._replace(frames=shape.frames // 10).draw()), 11)


def memory(shape: Shape) -> Task:
    _log_z(Shape(1, 2, 2, 2).draw())()  # loads the library, and starts autograd
    return Task(_log_z(shape.draw()))
