"""The processes that `torchrun` started, or this one alone."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import NamedTuple, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from ..host.devices import resolve_device
from ..host.torchrun import current_launch

T = TypeVar("T")

log = logging.getLogger(__name__)


class Processes(NamedTuple):
    rank: int
    size: int
    device: torch.device

    @property
    def is_main(self) -> bool:
        return self.rank == 0

    def total(self, values: Tensor) -> Tensor:
        """The sum over all processes."""
        if self.size > 1:
            dist.all_reduce(values)
        return values

    def main_first(self, work: Callable[[], T]) -> T:
        """Runs `work` in the main process, and then in the others, which find its results."""
        result = work() if self.is_main else None
        if self.size > 1:
            dist.barrier()
        return work() if result is None else result


@contextmanager
def join_processes(device_name: str) -> Iterator[Processes]:
    launch = current_launch()
    device = launch.device(device_name)
    if launch.size == 1:
        yield Processes(0, 1, device)
        return
    if device.type == "mps":
        if device_name != "auto":
            raise ValueError("processes cannot train together on mps; use one, or --device cpu")
        log.info("Processes cannot share gradients on mps, so they train on the CPU")
        device = torch.device("cpu")
    if device.type == "cuda":
        device = resolve_device(f"cuda:{launch.local_rank}")  # even if one card is named for all
        torch.cuda.set_device(device)
    # Windows has no NCCL, but gloo takes CUDA tensors too.
    backend = "nccl" if device.type == "cuda" and dist.is_nccl_available() else "gloo"
    # The others wait while the main process reads a whole data set's labels.
    dist.init_process_group(backend, timeout=timedelta(hours=2))
    try:
        yield Processes(launch.rank, launch.size, device)
    finally:
        dist.destroy_process_group()
