"""Lets a run write a checkpoint when a scheduler tells it to stop, as with SIGTERM."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from multiprocessing.synchronize import Event

from ..host.system import STOP_SIGNALS


class StopError(KeyboardInterrupt):
    """The run was told to stop during a pass, which changes no weights."""


class StopRequest:
    """Whether this process has been told to stop."""

    def __init__(self) -> None:
        self.is_made = False
        self._interrupts = False

    @contextmanager
    def listening(self) -> Iterator[None]:
        if threading.current_thread() is not threading.main_thread():
            yield  # no other thread can handle a signal
            return
        previous = {number: signal.signal(number, self._handle) for number in STOP_SIGNALS}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)

    @contextmanager
    def interrupting(self, enabled: bool) -> Iterator[None]:
        """Within the block a request raises StopError, since a pass may take minutes."""
        try:
            self._interrupts = enabled
            if enabled and self.is_made:
                raise StopError
            yield
        finally:
            self._interrupts = False

    def _handle(self, *_: object) -> None:
        self.is_made = True
        if self._interrupts:
            self._interrupts = False
            raise StopError


@contextmanager
def sheltered_workers() -> Iterator[Callable[[int], None]]:
    """Gives a `worker_init_fn`, whose loader workers outlive a signal until the block ends.

    A scheduler signals all processes of a job, and a worker's death would end the training too.
    """
    is_needed = multiprocessing.Event()
    is_needed.set()
    try:
        yield partial(_shelter, is_needed)
    finally:
        is_needed.clear()


def _shelter(is_needed: Event, worker: int) -> None:
    def handle(*_: object) -> None:
        if not is_needed.is_set():
            os._exit(0)

    for number in STOP_SIGNALS:
        signal.signal(number, handle)
