"""How a training step divides among many threads, by counting: an estimate, and no timing of them.

Every operation's overhead is taken as serial, since Python runs one thread at a time. All other
work is taken to divide as evenly as the encoder's parts do.
"""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from semicrf_kernels.layers import parts
from semicrf_model.network.config import PRESETS
from semicrf_model.network.encoder import AxialBlock
from semicrf_model.network.recompute import Recompute

from .model_tasks import training_step
from .turns import Call, medians, seconds
from .worker import Task

THREADS = (4, 8, 16, 32, 64)
SEGMENTS = (1, 6)
# Of one segment's tokens.
_ROWS = 89
_COLUMNS = 149
_TRACKS = 90
_CONFIG = PRESETS["released"]


class _Counter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, operation: Any, _: Any, given: Any = (), named: Any = None) -> Any:
        self.count += 1
        return operation(*given, **named or {})


def _operations(call: Call) -> int:
    with _Counter() as counter:
        call()
    return counter.count


def _blocks(segments: int) -> list[tuple[int, int]]:
    """The sequences of each block, and their length. The last layer has the tracks alone."""
    columns = [_COLUMNS] * (_CONFIG.layers - 1) + [_TRACKS]
    pairs = [((segments * _ROWS, count), (segments * count, _ROWS)) for count in columns]
    return [block for pair in pairs for block in pair]


def divide(segments: int, threads: int) -> tuple[int, float]:
    """The parts of all blocks, and the busiest thread's work as a multiple of an even share."""
    count = busiest = total = 0
    for sequences, length in _blocks(segments):
        number = parts.part_count(sequences, sequences * length * _CONFIG.width, threads)
        count += number
        busiest += math.ceil(sequences / threads) * length
        total += sequences * length
    return count, busiest * threads / total


def _part_overhead() -> tuple[int, float]:
    """The operations of one part, forward and back, and their time when they hold no work."""
    block = AxialBlock(_CONFIG.model_copy(update={"base_width": 2}))
    few, more = (torch.randn(count, 2, 8, requires_grad=True) for count in (4, 24))

    def run(x: torch.Tensor) -> Call:
        return lambda: block(x, x, Recompute.NOTHING).sum().backward()

    usual = parts.PART_VALUES
    parts.PART_VALUES = 16  # a part for each sequence
    times = medians({"few": run(few), "more": run(more)}, 21)
    operations = _operations(run(more)) - _operations(run(few))
    parts.PART_VALUES = usual
    further = len(more) - len(few)
    return operations // further, (times["more"] - times["few"]) / further


def estimate(audio: Path | None) -> Task:
    torch.set_num_threads(1)  # the counter sees this thread alone
    step = training_step("nothing", "cpu", audio).run

    def count() -> dict[str, Any]:
        per_part, part_seconds = _part_overhead()
        outside = _operations(step) - divide(1, 1)[0] * per_part
        alone = seconds(step)
        rows = []
        for segments in SEGMENTS:
            for threads in THREADS:
                number, busiest = divide(segments, threads)
                serial = segments * outside + number * per_part
                share = serial * part_seconds / per_part / (segments * alone)
                bound = 1 / (share + (1 - share) * busiest / threads)
                rows.append([segments, threads, number, busiest, serial, share, bound])
        return {"rows": rows}

    return Task(count)
