"""The processes that `torchrun` started, or this process alone."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import NamedTuple, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from .devices import resolve_device

log = logging.getLogger(__name__)


T = TypeVar("T")


class Processes(NamedTuple):
    """The processes of a job, as one of them sees them. By default this process is alone."""

    rank: int = 0
    size: int = 1
    local_rank: int = 0  # among the processes of this machine

    @property
    def is_main(self) -> bool:
        return self.rank == 0

    def own_device(self, name: str | torch.device) -> torch.device:
        """One card for each process of a machine, unless a card is named."""
        device = resolve_device(name)
        if self.size > 1 and device == torch.device("cuda"):
            return resolve_device(f"cuda:{self.local_rank}")
        return device

    @contextmanager
    def joined(self, device_name: str) -> Iterator[torch.device]:
        """Connects the processes for training, and gives the device on which this one trains."""
        device = self.own_device(device_name)
        if self.size == 1:
            if device.type == "cuda" and device.index is not None:
                torch.cuda.set_device(device)  # or the loader would pin its memory through card 0
            yield device
            return
        if device.type == "mps":
            if device_name != "auto":
                raise ValueError("processes cannot train together on mps; use one, or --device cpu")
            log.info("Processes cannot share gradients on mps, so they train on the CPU")
            device = torch.device("cpu")
        if device.type == "cuda":
            device = resolve_device(f"cuda:{self.local_rank}")  # even if one card is named for all
            torch.cuda.set_device(device)
        # Windows has no NCCL, but gloo takes CUDA tensors too.
        backend = "nccl" if device.type == "cuda" and dist.is_nccl_available() else "gloo"
        # The others wait while the main process reads a whole data set's labels.
        dist.init_process_group(backend, timeout=timedelta(hours=2))
        try:
            yield device
        finally:
            dist.destroy_process_group()

    def total(self, values: Tensor) -> Tensor:
        """The sum over all processes, which must have joined."""
        if self.size > 1:
            dist.all_reduce(values)
        return values

    def main_first(self, work: Callable[[], T]) -> T:
        """Runs `work` in the main process, and then in the others, which find its results."""
        result = work() if self.is_main else None
        if self.size > 1:
            dist.barrier()
        return work() if result is None else result

    def shared_store(self) -> dist.Store | None:
        """A store of keys that all processes reach without joining; None for a process alone."""
        if self.size == 1:
            return None
        attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
        store, *_ = next(dist.rendezvous("env://"))
        return dist.PrefixStore(attempt, store)


def is_one_of_several() -> bool:
    is_launched = dist.is_available() and dist.is_torchelastic_launched()
    return is_launched and os.environ.get("WORLD_SIZE", "1") != "1"


def processes_on_this_machine() -> int:
    count = os.environ.get("LOCAL_WORLD_SIZE", "1")
    is_launched = dist.is_available() and dist.is_torchelastic_launched()
    return max(int(count), 1) if is_launched and count.isdecimal() else 1


def current_processes() -> Processes:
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
        return Processes()
    rank = os.environ.get("RANK", "0")
    local_rank = os.environ.get("LOCAL_RANK", "0")
    if not all(map(str.isdecimal, (rank, size, local_rank))) or int(rank) >= int(size):
        raise ValueError(
            f"RANK is {rank}, LOCAL_RANK {local_rank} and WORLD_SIZE {size}; "
            "expected whole numbers, with RANK below WORLD_SIZE"
        )
    return Processes(int(rank), int(size), int(local_rank))
