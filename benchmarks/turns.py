"""Timing by turns, so that a drift in the machine's speed meets every contender alike."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any

import torch

from semicrf_model.host.memory import keep_freed_memory

from .threads import on_every_thread

Call = Callable[[], Any]
ROUNDS = 5  # no stored figure rests on fewer


def seconds(call: Call) -> float:
    """Freeing the result counts too, as does the work that it left to a GPU."""
    start = time.perf_counter()
    call()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def by_turns(
    calls: Mapping[str, Call], rounds: int = ROUNDS, warm: int = 1
) -> dict[str, list[float]]:
    """Each one's times, with one call of each in every round, after `warm` rounds.

    The process keeps its freed memory from now on, so that no side pays for page faults.
    """
    keep_freed_memory(large_blocks=True)
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(warm + rounds):
        for name, call in calls.items():
            times[name].append(seconds(call))
    return {name: own[warm:] for name, own in times.items()}


def medians(calls: Mapping[str, Call], rounds: int) -> dict[str, float]:
    return {name: statistics.median(times) for name, times in by_turns(calls, rounds).items()}


def with_denormals_flushed(call: Call) -> Call:
    """On every thread; torch's own call sets only the caller's."""

    def flushed() -> None:
        on_every_thread(lambda: torch.set_flush_denormal(True))
        call()
        on_every_thread(lambda: torch.set_flush_denormal(False))

    return flushed
