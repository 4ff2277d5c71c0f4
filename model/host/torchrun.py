"""Whether `torchrun` started this process, and which of its processes this is."""

from __future__ import annotations

import logging
import os
from typing import NamedTuple

import torch
import torch.distributed as dist

from .devices import resolve_device

log = logging.getLogger(__name__)


class Launch(NamedTuple):
    rank: int = 0
    size: int = 1
    local_rank: int = 0  # among the processes of this machine

    def device(self, name: str | torch.device) -> torch.device:
        """One card for each process of a machine, unless a card is named."""
        device = resolve_device(name)
        if self.size > 1 and device == torch.device("cuda"):
            return resolve_device(f"cuda:{self.local_rank}")
        return device


def processes_on_this_machine() -> int:
    count = os.environ.get("LOCAL_WORLD_SIZE", "1")
    is_launched = dist.is_available() and dist.is_torchelastic_launched()
    return max(int(count), 1) if is_launched and count.isdecimal() else 1


def current_launch() -> Launch:
    """RANK and WORLD_SIZE alone prove nothing: a cluster sets them for every process of a job.

    Raises:
        ValueError: torchrun's variables are missing or contradict each other.
    """
    size = os.environ.get("WORLD_SIZE", "1")
    if not (dist.is_available() and dist.is_torchelastic_launched()):
        if size != "1":
            log.info(
                "WORLD_SIZE is %s, but torchrun did not start this process: it runs alone", size
            )
        return Launch()
    rank = os.environ.get("RANK", "0")
    local_rank = os.environ.get("LOCAL_RANK", "0")
    if not all(map(str.isdecimal, (rank, size, local_rank))) or int(rank) >= int(size):
        raise ValueError(
            f"RANK is {rank}, LOCAL_RANK {local_rank} and WORLD_SIZE {size}; "
            "expected whole numbers, with RANK below WORLD_SIZE"
        )
    return Launch(int(rank), int(size), int(local_rank))
