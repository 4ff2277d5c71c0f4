"""How the resident sweeps share a problem out among threads. This does not import Triton."""

from __future__ import annotations

from dataclasses import dataclass

import torch

from ..problem import Problem

LANES = 32  # of a warp
_WARP_COUNTS = 1, 2, 4, 8
# A thread has 255 registers. A row of the window takes four of them, and one of transitions three.
_MOST_REGISTERS = 190
# A thread with more rows than this is slow enough that further warps pay for themselves.
_EASY_REGISTERS = 104


@dataclass(frozen=True)
class Plan:
    """A label has `parts` neighbouring lanes of one warp, and each lane has some of its rows."""

    warps: int
    parts: int
    window_rows: int  # the lengths of a segment that one lane holds
    transition_rows: int  # the other labels, or the steps of a band, that one lane holds
    spans: bool
    boundaries: bool  # whether there are onset or offset scores
    tail: bool
    banded: bool

    @property
    def threads(self) -> int:
        return LANES * self.warps

    @property
    def labels_per_warp(self) -> int:
        return LANES // self.parts

    @property
    def halvings(self) -> int:
        """The steps of a reduction over a label's lanes."""
        return (self.parts - 1).bit_length()

    @property
    def padded_transition_rows(self) -> int:
        return 1 << (self.transition_rows - 1).bit_length()

    @property
    def largest_shape(self) -> tuple[int, int]:
        """The K and the C of the largest problem without transcripts that this plan serves."""
        labels = min(self.warps * self.labels_per_warp, self.transition_rows * self.parts)
        return self.window_rows * self.parts, labels

    @property
    def registers(self) -> int:
        return 4 * self.window_rows + 3 * self.transition_rows


def plan_for(problem: Problem) -> Plan | None:
    """The one with the fewest warps that is easy on a thread. None if the problem does not fit."""
    if problem.real != torch.float32:
        return None
    plans = [_plan(problem, warps) for warps in _WARP_COUNTS if problem.labels <= LANES * warps]
    for plan in plans:
        if plan.registers <= _EASY_REGISTERS:
            return plan
    return plans[-1] if plans and plans[-1].registers <= _MOST_REGISTERS else None


def _plan(problem: Problem, warps: int) -> Plan:
    parts = LANES // _divided_up(problem.labels, warps)
    return Plan(
        warps=warps,
        parts=parts,
        window_rows=_rows(problem.durations, parts),
        transition_rows=_rows(problem.transition.shape[1], parts),
        spans=problem.spans is not None,
        boundaries=problem.onset is not None or problem.offset is not None,
        tail=problem.tail is not None,
        banded=problem.is_banded,
    )


def _rows(count: int, parts: int) -> int:
    """Rounded up to three binary digits, so that similar shapes share one compiled kernel."""
    rows = _divided_up(count, parts)
    step = 1 << max(rows.bit_length() - 3, 0)
    return step * _divided_up(rows, step)


def _divided_up(count: int, size: int) -> int:
    return -(-count // size)
