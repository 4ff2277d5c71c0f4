"""What the segments' GPU kernels execute for a frame in the simulator, and its estimated time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from semicrf_kernels.segments.backends.plan import plan_for
from semicrf_kernels.segments.backends.triton.resident.steps import PERIOD
from semicrf_kernels.segments.inputs import Inputs
from semicrf_kernels.segments.problem import Problem

from .cards import Card
from .executed_work import count_barriers, count_work
from .simulator.backends import simulated_segments

# A warp issues an instruction this often at best, if half of them wait for the one before.
_CLOCKS_OF_AN_INSTRUCTION = 2.5
_CLOCKS_OF_A_BARRIER = 40


class Shape(NamedTuple):
    items: int
    frames: int
    durations: int
    labels: int

    def __str__(self) -> str:
        size = f"{self.items} \N{MULTIPLICATION SIGN} {self.frames:,}"
        return f"{size}, K = {self.durations}, C = {self.labels}"


# Named entities, a genome, and the actions in videos.
SHAPES = Shape(32, 500, 10, 20), Shape(1, 10**6, 100, 24), Shape(8, 5000, 200, 48)


class Counts(NamedTuple):
    """For a frame of log Z with backward. All but the barriers are summed over the warps."""

    instructions: float
    fp64: float
    special: float  # exponentials and logarithms
    barriers: float
    warps: int


def problem_of(frames: int, durations: int, labels: int) -> Problem:
    """One item of unit normal scores."""
    generator = torch.Generator().manual_seed(0)
    inputs = Inputs(
        emission=torch.randn(1, frames, labels, generator=generator),
        transition=torch.randn(1, labels, labels, generator=generator),
        duration=torch.randn(1, durations, labels, generator=generator),
    )
    return Problem.build(inputs)


def counts_of(shape: Shape, target: str = "sm_89") -> Counts:
    """From one more period of frames, so that the work between two periods counts too."""
    backend = simulated_segments(target)

    def totals(problem: Problem) -> np.ndarray:
        with backend.simulator.recording() as runs:
            state = backend.forward(problem, for_counts=True)
            backend.counts(problem, state, ["emission", "transition", "duration"])
        rows = []
        for run in runs:
            work = count_work(run)
            rows.append(
                [work.issued.sum(), work.fp64.sum(), work.special.sum(), count_barriers(run)]
            )
        return np.sum(rows, 0)

    short = problem_of(shape.durations, shape.durations, shape.labels)
    long = problem_of(shape.durations + PERIOD.value, shape.durations, shape.labels)
    instructions, fp64, special, barriers = (totals(long) - totals(short)) / PERIOD.value
    plan = plan_for(long)
    assert plan is not None
    return Counts(instructions, fp64, special, barriers / plan.warps, plan.warps)


def estimated_seconds(shape: Shape, counts: Counts, card: Card) -> float:
    """Each item has a multiprocessor to itself, so the time is that of its chain of frames."""
    clocks = max(
        counts.instructions / counts.warps * _CLOCKS_OF_AN_INSTRUCTION,
        counts.instructions / 4,
        counts.special * 2,
    )
    clocks += counts.fp64 * 32 / card.fp64_lanes + counts.barriers * _CLOCKS_OF_A_BARRIER
    return shape.frames * clocks / card.hertz


def row(shape: Shape, cards: tuple[Card, ...]) -> list[str]:
    counts = counts_of(shape)
    figures = [f"{counts.instructions:,.0f}", f"{counts.fp64:.0f}", f"{counts.barriers:.1f}"]
    times = [f"{1000 * estimated_seconds(shape, counts, card):.3g}" for card in cards]
    return [str(shape), *figures, *times]
