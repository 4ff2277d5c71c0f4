"""The processes that `torchrun` started on a collection, or this one alone.

Each works out the same division of the files by itself. They share only counts of their progress.
"""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Sequence

import torch.distributed as dist

from ..host.torchrun import Launch, current_launch


def divide(seconds: Sequence[float], count: int) -> list[int]:
    """Each file's process: the longest first, to the one with the least so far."""
    loads, owners = [0.0] * count, [0] * len(seconds)
    for n in sorted(range(len(seconds)), key=lambda n: -seconds[n]):
        owners[n] = loads.index(min(loads))
        loads[owners[n]] += max(seconds[n], 1)
    return owners


class Team:
    def __init__(self, alone: bool = False) -> None:
        self.launch = Launch() if alone else current_launch()
        self.rank = self.launch.rank
        self.size = self.launch.size
        self._counts: Counter[str] = Counter()
        self._store = None
        if self.size > 1:
            attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
            self._store = dist.PrefixStore(attempt, next(dist.rendezvous("env://"))[0])

    @property
    def is_connected(self) -> bool:
        return self._store is not None

    def count(self, key: str, more: int = 0) -> int:
        """Adds to a count that all processes share, and returns it."""
        self._counts[key] += more
        return self._counts[key] if self._store is None else self._store.add(key, more)
