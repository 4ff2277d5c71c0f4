"""The processes that `torchrun` started on a collection, or this one alone.

Each works out the same division of the files by itself. They share only counts of their progress.
"""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Sequence

import torch
import torch.distributed as dist

from ..devices import resolve_device


def divide(seconds: Sequence[float], count: int) -> list[int]:
    """Each file's process: the longest first, to the one with the least so far."""
    loads, owners = [0.0] * count, [0] * len(seconds)
    for n in sorted(range(len(seconds)), key=lambda n: -seconds[n]):
        owners[n] = loads.index(min(loads))
        loads[owners[n]] += max(seconds[n], 1)
    return owners


class Team:
    def __init__(self, alone: bool = False) -> None:
        self.rank, self.size = 0, 1
        if not alone and {"RANK", "WORLD_SIZE"} <= os.environ.keys():
            self.rank, self.size = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
        if not 0 <= self.rank < self.size:
            raise ValueError(f"RANK is {self.rank}; expected one below WORLD_SIZE, {self.size}")
        self._counts: Counter[str] = Counter()
        self._store = None
        if self.size > 1 and dist.is_torchelastic_launched():
            attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
            self._store = dist.PrefixStore(attempt, next(dist.rendezvous("env://"))[0])

    @property
    def is_connected(self) -> bool:
        return self._store is not None

    def device(self, name: str) -> torch.device:
        """One card for each process of a machine, unless a card is named."""
        device = resolve_device(name)
        if self.size > 1 and device == torch.device("cuda"):
            return resolve_device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}")
        return device

    def count(self, key: str, more: int = 0) -> int:
        """Adds to a count that all processes share, and returns it."""
        self._counts[key] += more
        return self._counts[key] if self._store is None else self._store.add(key, more)
