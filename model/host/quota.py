"""What a container, or a batch system's job, lets this process use: Linux's control groups.

Elsewhere their files are absent, and there is no limit.
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from pathlib import Path

_GROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def usable_cores() -> int:
    """The cores that this process may run on, or fewer if its quota of CPU time is smaller."""
    affinity = getattr(os, "sched_getaffinity", None)
    counts = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    for group in _groups("cpu"):
        version_1 = _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        match _numbers(group / "cpu.max") or version_1:
            case [quota, period] if quota > 0 and period > 0:
                counts.append(math.ceil(quota / period))
    return min(counts)


def memory_left() -> float:
    """In bytes; infinite without a limit. Cached files do not count, since they give way."""
    left = math.inf
    for group in _groups("memory"):
        limit = _numbers(group / "memory.max") or _numbers(group / "memory.limit_in_bytes")
        if limit:
            words = _words(group / "memory.stat")
            used = dict(zip(words[::2], words[1::2], strict=False))
            left = min(left, limit[0] - int(used.get("anon") or used.get("total_rss") or 0))
    return left


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of those above it, whose limits all hold."""
    for line in _words(_MEMBERSHIP):
        _, _, rest = line.partition(":")
        controllers, _, name = rest.partition(":")
        if not controllers or controller in controllers.split(","):
            # Version 1 has a tree for each controller, and version 2 one for all.
            root = _GROUPS / controller if controllers else _GROUPS
            own = Path(name.lstrip("/"))
            yield from (root / group for group in (own, *own.parents))


def _words(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").split()
    except OSError:
        return []


def _numbers(path: Path) -> list[int]:
    """Without the words for no limit, "max" and -1."""
    return [int(word) for word in _words(path) if word.isdecimal()]
