"""Python work on torch's own pool of CPU threads, within which each operation takes one thread."""

from __future__ import annotations

import ctypes
from collections import deque
from collections.abc import Callable, Iterable
from typing import TypeVar

import torch

from ..common.torch_internals import parallel_for

T = TypeVar("T")
_TASK = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p)
_BOUND = ctypes.c_int64
_PARALLEL_FOR = ctypes.CFUNCTYPE(ctypes.c_int32, _BOUND, _BOUND, _BOUND, _TASK, ctypes.c_void_p)


def on_every_thread(work: Callable[[], object]) -> None:
    """The other threads do not inherit the caller's modes, such as `no_grad`."""
    errors: list[BaseException] = []

    def task(*_: object) -> None:
        try:
            work()
        except BaseException as error:  # none can pass through native code, Ctrl-C included
            errors.append(error)

    address = parallel_for()
    if address is None:
        task()
    elif _PARALLEL_FOR(address)(0, torch.get_num_threads(), 1, _TASK(task), None):
        raise RuntimeError("torch's thread pool reported an error")
    if errors:
        raise errors[0]


def share_out(work: Callable[[T], object], items: Iterable[T], inference: bool = True) -> None:
    """Runs `work` on each item, on whichever thread is free, in inference mode or `no_grad`.

    The caller's autocast holds on every thread.
    """
    waiting = deque(items)  # without the GIL, threads that share an iterator may get an item twice
    is_reduced = torch.is_autocast_enabled("cpu")
    dtype = torch.get_autocast_dtype("cpu")

    def drain() -> None:
        mode = torch.inference_mode() if inference else torch.no_grad()
        with mode, torch.autocast("cpu", dtype, enabled=is_reduced):
            while True:
                try:
                    item = waiting.popleft()
                except IndexError:
                    return
                work(item)

    on_every_thread(drain)
    drain()  # a signal on the way into the pool can end a thread's task before it begins
