"""Python work on torch's own pool of CPU threads, within which each operation takes one thread."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import torch

T = TypeVar("T")
_TASK = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p)


@functools.cache
def _parallel_for() -> Any:
    return ctypes.CDLL(torch._C.__file__).torch_parallel_for


def on_every_thread(work: Callable[[], object]) -> None:
    """The other threads do not inherit the caller's modes, such as `no_grad`."""
    errors: list[BaseException] = []

    def task(*_: object) -> None:
        try:
            work()
        except BaseException as error:  # none can pass through native code, Ctrl-C included
            errors.append(error)

    bounds = map(ctypes.c_int64, (0, torch.get_num_threads(), 1))
    if _parallel_for()(*bounds, _TASK(task), None):
        raise RuntimeError("torch's thread pool reported an error")
    if errors:
        raise errors[0]


def share_out(work: Callable[[T], object], items: Iterable[T], inference: bool = True) -> None:
    """Runs `work` on each item, on whichever thread is free, in inference mode or `no_grad`."""
    waiting = iter(list(items))

    def drain() -> None:
        with torch.inference_mode() if inference else torch.no_grad():
            for item in waiting:
                work(item)

    on_every_thread(drain)
    drain()  # a signal on the way into the pool can end a thread's task before it begins
