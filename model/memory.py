"""Handing freed memory back to the system."""

from __future__ import annotations

import ctypes
import sys

_C_LIBRARY = ctypes.CDLL(None) if sys.platform == "linux" else None


def release_freed_memory() -> None:
    """glibc keeps the gaps between live blocks resident, and they grow as a program goes on."""
    if _C_LIBRARY is not None and hasattr(_C_LIBRARY, "malloc_trim"):
        _C_LIBRARY.malloc_trim(0)
