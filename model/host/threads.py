"""How many CPU threads the commands use."""

from __future__ import annotations

import os

import torch

from .quota import usable_cores


def set_threads(count: int | None) -> None:
    """Left alone, torch takes a thread for each core of the host, whatever a container's quota."""
    if count is None and "OMP_NUM_THREADS" not in os.environ:
        count = min(torch.get_num_threads(), usable_cores())
    if count is not None:
        torch.set_num_threads(count)
