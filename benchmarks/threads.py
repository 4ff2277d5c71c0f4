"""Python work on torch's own pool of CPU threads, within which each operation takes one thread."""

from __future__ import annotations

import ctypes
from collections.abc import Callable

import torch

from semicrf_kernels.common.torch_internals import parallel_for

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
