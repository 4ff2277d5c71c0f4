"""A thread that takes work in order, and that an interrupt cannot deadlock.

`concurrent.futures` and `threading` take their locks in Python. Ctrl-C can land between taking one
and entering the block that releases it, and the pool's shutdown then waits for ever. The queues and
the lock here are written in C.
"""

from __future__ import annotations

import _thread
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, Generic, TypeVar

from .system import LONGEST_WAIT

T = TypeVar("T")


class Task(Generic[T]):
    def __init__(self, work: Callable[[], T]) -> None:
        self._work = work
        self._outcome: SimpleQueue[tuple[Any, BaseException | None]] = SimpleQueue()

    def run(self) -> None:
        try:
            self._outcome.put((self._work(), None))
        except BaseException as error:
            self._outcome.put((None, error))

    def result(self) -> T:
        """Waits for the work, and returns what it returned or raises what it raised. Once only."""
        outcome = None
        while outcome is None:
            with suppress(Empty):
                outcome = self._outcome.get(timeout=LONGEST_WAIT)
        value, error = outcome
        if error is not None:
            raise error
        return value


class Worker:
    def __init__(self) -> None:
        self._tasks: SimpleQueue[Task[Any] | None] = SimpleQueue()
        self.is_closed = False
        self._running = _thread.allocate_lock()
        self._running.acquire()
        _thread.start_new_thread(self._serve, ())

    def submit(self, work: Callable[[], T]) -> Task[T]:
        task = Task(work)
        self._tasks.put(task)
        return task

    def close(self) -> None:
        """Waits for the task in hand, and drops the others."""
        self.is_closed = True
        self._tasks.put(None)
        with self._running:
            pass

    def _serve(self) -> None:
        while (task := self._tasks.get()) is not None and not self.is_closed:
            task.run()
        self._running.release()
