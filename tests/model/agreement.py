"""How far two transcriptions are the same."""

from __future__ import annotations

from semicrf_model import Event


def agreement(
    found: list[Event], expected: list[Event], seconds: float = 0.005, velocity: int = 1
) -> float:
    """The share of events with a partner of their pitch, both ends and velocity within limits."""
    free = list(expected)
    for event in found:
        for other in free:
            ends = abs(other.onset - event.onset), abs(other.offset - event.offset)
            near = max(ends) <= seconds and abs(other.velocity - event.velocity) <= velocity
            if other.pitch == event.pitch and near:
                free.remove(other)
                break
    return (len(expected) - len(free)) / max(len(found), len(expected))
