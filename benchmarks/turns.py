"""Timing by turns, so that a drift in the machine's speed meets every contender alike."""

from __future__ import annotations

import ctypes
import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any

import torch

Call = Callable[[], Any]
_POOL_TASK = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p)


def seconds(call: Call) -> float:
    """Freeing the result counts too, as does the work that it left to a GPU."""
    start = time.perf_counter()
    call()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def by_turns(calls: Mapping[str, Call], rounds: int, warm: int = 1) -> dict[str, list[float]]:
    """Each one's times, with one call of each in every round, after `warm` rounds."""
    times = [[seconds(call) for call in calls.values()] for _ in range(warm + rounds)][warm:]
    return dict(zip(calls, map(list, zip(*times, strict=True)), strict=True))


def medians(calls: Mapping[str, Call], rounds: int) -> dict[str, float]:
    return {name: statistics.median(times) for name, times in by_turns(calls, rounds).items()}


def flush_denormals(wanted: bool) -> None:
    """On every thread of torch's pool; its own call sets only the caller's."""
    set_own = _POOL_TASK(lambda *_: torch.set_flush_denormal(wanted))
    count = torch.get_num_threads()
    run_on_pool = ctypes.CDLL(torch._C.__file__).torch_parallel_for
    run_on_pool(*map(ctypes.c_int64, (0, count, 1)), set_own, None)


def with_denormals_flushed(call: Call) -> Call:
    def flushed() -> None:
        flush_denormals(True)
        call()
        flush_denormals(False)

    return flushed
