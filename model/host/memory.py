"""Lack of memory, and what glibc's allocator does with freed memory."""

from __future__ import annotations

import ctypes
import platform
import re

_GLIBC = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_MMAP_MAX = -4
_M_ARENA_MAX = -8
# torch has a class for it on CUDA alone. These are the words of its allocators and its libraries.
_LACK_OF_MEMORY = re.compile(
    "out of memory|can't allocate memory|not enough memory|bad[_ ]alloc|ALLOC_FAILED"
    "|Invalid buffer size|can't start new thread",
    re.IGNORECASE,
)
_is_kept = False


def is_out_of_memory(error: BaseException) -> bool:
    """Whether the error means a lack of memory, on the host or on a device."""
    if isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError":
        return True
    return isinstance(error, RuntimeError) and _LACK_OF_MEMORY.search(str(error)) is not None


def release_freed_memory() -> None:
    """The gaps between live blocks stay resident otherwise, and grow as a program goes on."""
    if _GLIBC is not None:
        _GLIBC.malloc_trim(0)


def is_freed_memory_kept() -> bool:
    return _is_kept


def keep_freed_memory(large_blocks: bool = False) -> None:
    """From now on. Each step or segment on a CPU would otherwise map its memory afresh."""
    global _is_kept
    _is_kept = True
    if _GLIBC is not None:
        _GLIBC.mallopt(_M_TRIM_THRESHOLD, -1)
        _GLIBC.mallopt(_M_MMAP_THRESHOLD, 32 << 20)  # the most; it no longer adapts by itself
        _GLIBC.mallopt(_M_ARENA_MAX, 1)  # a new thread's own arena would ignore the threshold
        if large_blocks:
            _GLIBC.mallopt(_M_MMAP_MAX, 0)
