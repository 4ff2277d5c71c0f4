"""Large tensors that stay mostly zero. Linux gives them memory only where they are written."""

from __future__ import annotations

import mmap
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import torch
from torch import Tensor

_LEAST_BYTES = 32 << 20  # the allocator reuses smaller blocks, without any fresh pages
_NO_HUGE_PAGES, _POPULATE_READ = 15, 22  # Linux's advice; Python has no name for the second


def can_be_sparse(like: Tensor) -> bool:
    return sys.platform == "linux" and like.nbytes >= _LEAST_BYTES


@contextmanager
def sparse_zeros(like: Tensor) -> Iterator[Tensor]:
    """`zeros_like`, to be filled within the block.

    The untouched pages then all become the system's one page of zeros, so that no reader faults.
    """
    blank = torch.empty_like(like)  # never touched; it gives the strides, or torch's own error
    strides, blank = blank.stride(), blank.new_empty(0)
    memory = mmap.mmap(-1, like.nbytes, flags=mmap.MAP_PRIVATE)
    with suppress(OSError):  # either advice is only about speed, and some kernels lack it
        memory.madvise(_NO_HUGE_PAGES)
    storage = torch.frombuffer(memory, dtype=torch.uint8).untyped_storage()
    yield blank.set_(storage, 0, like.shape, strides)
    with suppress(OSError):
        memory.madvise(_POPULATE_READ)
