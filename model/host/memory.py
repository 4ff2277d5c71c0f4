"""What glibc's allocator does with freed memory. With another C library these do nothing."""

from __future__ import annotations

import ctypes
import platform

_GLIBC = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_MMAP_MAX = -4
_M_ARENA_MAX = -8


def release_freed_memory() -> None:
    """The gaps between live blocks stay resident otherwise, and grow as a program goes on."""
    if _GLIBC is not None:
        _GLIBC.malloc_trim(0)


def keep_freed_memory(large_blocks: bool = False) -> None:
    """From now on. Each training step on a CPU would otherwise map its gigabytes afresh."""
    if _GLIBC is not None:
        _GLIBC.mallopt(_M_TRIM_THRESHOLD, -1)
        _GLIBC.mallopt(_M_MMAP_THRESHOLD, 32 << 20)  # the most; it no longer adapts by itself
        _GLIBC.mallopt(_M_ARENA_MAX, 1)  # a new thread's own arena would ignore the threshold
        if large_blocks:
            _GLIBC.mallopt(_M_MMAP_MAX, 0)
