"""An open audio file, and a shelter for the library calls that read it.

Python raises for a signal wherever the main thread happens to be, and the decoding libraries drop
an exception that arises inside them. So their calls run on another thread, where none can land.

A library that is given a file object reads it by calling back into Python, and a failed read would
look like the end of the file. So the callback stores its exception, to be raised when the library
returns.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Generator
from typing import BinaryIO, TypeVar

from ...host.worker import Worker

T = TypeVar("T")
_REMEMBERED = 20_000  # files; the trainer opens one anew for each segment


class AudioSource:
    def __init__(self, file: BinaryIO, path: str | None = None) -> None:
        """`file` must be seekable. With a `path`, a library may open the file by itself."""
        self.path = path
        self.size = file.seek(0, os.SEEK_END)
        self.failure: BaseException | None = None  # once set, no read succeeds
        self._file = file
        self._shelter = Worker()

    def read(self, position: int, count: int) -> bytes:
        """Fewer than `count` bytes only at the end."""
        self.raise_failure()
        try:
            self._file.seek(position)
            data = self._file.read(count)
            while len(data) < count and (more := self._file.read(count - len(data))):
                data += more
        except OSError as error:
            if error.filename is None and self.path is not None:
                error.filename = self.path
            raise
        return data

    def raise_failure(self) -> None:
        if self.failure is not None:
            raise self.failure

    def sheltered(self, work: Callable[[], T]) -> T:
        """The result of `work`, which may call a library on this file."""

        def checked() -> T:
            try:
                return work()
            finally:
                self.raise_failure()  # whatever the library made of it

        return self._off_the_main_thread(checked)

    def sheltered_items(self, items: Generator[T, None, None]) -> Generator[T, None, None]:
        """Takes each step of a generator through `sheltered`. No step may yield None."""
        try:
            while (item := self.sheltered(lambda: next(items, None))) is not None:
                yield item
        finally:
            self._off_the_main_thread(items.close)

    def _off_the_main_thread(self, work: Callable[[], T]) -> T:
        if self._shelter.is_closed or threading.get_ident() != threading.main_thread().ident:
            return work()
        try:
            return self._shelter.submit(work).result()
        except (KeyboardInterrupt, SystemExit):
            self.failure = KeyboardInterrupt()  # which ends the work at its next read
            raise

    def close(self, last: Callable[[], None] = lambda: None) -> None:
        """Runs `last` in the shelter, and ends that thread. The file itself stays open."""
        try:
            self._off_the_main_thread(last)
        finally:
            self._shelter.close()

    def remembered(self, known: dict[object, T], key: object, find: Callable[[], T]) -> T:
        """What `find` gives for this file, kept in `known` until the file changes."""
        if self.path is None:
            return find()
        status = os.fstat(self._file.fileno())
        # On Windows, ctime is the time of creation.
        times = status.st_mtime_ns, status.st_ctime_ns
        key = key, self.path, status.st_dev, status.st_ino, status.st_size, times
        if key not in known:
            if len(known) >= _REMEMBERED:
                known.clear()
            found = find()
            self.raise_failure()
            known[key] = found
        return known[key]
