"""`-` on the command line, which stands for standard input or output."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from ..host.files import atomic_write

STREAM = Path("-")


def path_or_stream(text: str) -> Path:
    """A file that is really called - is given as ./-"""
    return Path(text).absolute() if text != "-" and Path(text) == STREAM else Path(text)


def standard_input() -> BinaryIO:
    if sys.stdin is None or sys.stdin.isatty():
        raise ValueError("- stands for standard input, but nothing is piped into it")
    return sys.stdin.buffer


@contextmanager
def output_file(path: Path) -> Iterator[BinaryIO]:
    if path != STREAM:
        with atomic_write(path) as file:
            yield file
        return
    yield sys.stdout.buffer
    sys.stdout.buffer.flush()
