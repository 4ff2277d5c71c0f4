"""`python -m benchmarks.gpu.estimate`: times on two cards, from what the PTX simulator executes.

Only the host's time is measured. The rest are estimates: nothing here runs on a GPU.
"""

from __future__ import annotations

import argparse
import time
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from semicrf_kernels import SemiCRF
from semicrf_kernels.intervals.backends import Backend, Problem, load
from semicrf_kernels.intervals.backends.triton.tiles import KEPT_TILES
from semicrf_kernels.intervals.scores import InnerProduct

from .. import workloads
from ..tables import table
from . import segment_counts, step_trace
from .cards import A100, EFFICIENCY, LAUNCH_SECONDS, RTX_4090, Card
from .executed_work import count_work, diagonal_steps
from .simulator.backends import simulated
from .simulator.host import without_kernels
from .simulator.launching import Run

FRAMES = 691
FEATURES = 256
SIDE = 64
BLOCKS = -(-FRAMES // SIDE)
ALL_TILES = BLOCKS * (BLOCKS + 1) // 2
ASSUMPTIONS = f"""\
These are estimates, good to a factor of two at best: nothing has run on a GPU.

- The counts are those of the simulator on real music, at the standard shape. Each PTX instruction
  but a move counts as one of the machine's.
- A stretch of code between two branches takes as long as the busiest of its units: issue, FP32,
  tensor cores, FP64, exp and shared memory. Stretches do not overlap each other.
- A kernel takes the longest of: its code; its tensors' one trip through memory; every access going
  to the second-level cache; and its chain of diagonal steps, at 4 clocks an instruction and 30 more
  for a shuffle. The first three run at {EFFICIENCY:.0%} of the card's rates. A launch takes 4 µs.
- The host's time is measured here, for the backend's calls with launches that do nothing. The host
  works ahead of the card, so a loss takes the longer of the two times.
- The roofline is, for each of the two passes, the larger of its bytes at the memory's rate and the
  triangle's operations at the card's best rate for the dtype.
- A frame of SegmentCRF takes 2.5 clocks for each instruction of one warp, and more for FP64 and
  barriers. The torch operations around its kernels are left out.
- In a step, each torch operation moves its tensors once. Products reach 65% of the card's rate."""


class Build(NamedTuple):
    card: Card
    dtype: torch.dtype
    backend: str


CARDS = RTX_4090, A100
# With the backend that would be chosen.
BUILDS = (
    Build(RTX_4090, torch.float32, "cuda"),
    Build(RTX_4090, torch.bfloat16, "triton"),
    Build(A100, torch.float32, "triton"),
    Build(A100, torch.bfloat16, "triton"),
)


class Loss(NamedTuple):
    """The fused loss with backward, of the best path."""

    problem: Problem
    path: Tensor

    @classmethod
    def of(cls, factors: workloads.Factors, dtype: torch.dtype) -> Loss:
        q, k, diag = (tensor.to(dtype) for tensor in factors)
        best = SemiCRF.from_inner_product(q, k, diag).decode()
        path = torch.stack([best.track, best.onset, best.offset])
        return cls(Problem.build(InnerProduct(q, k, diag, None, "linear")), path)

    def run(self, backend: Backend) -> Tensor:
        """Returns the reach."""
        forward = backend.log_sweep(self.problem, self.path)
        backend.reverse_sweep(self.problem, forward, torch.ones_like(forward.loss))
        return forward.reach


def needed_tiles(reach: Tensor) -> Tensor:
    """How many of each track's tiles matter to the reverse sweep."""
    earliest = torch.stack([block.amin(1) for block in reach.split(SIDE, dim=1)], dim=1)
    return (torch.arange(earliest.shape[1]) - earliest // SIDE + 1).sum(1)


def typical_tracks(factors: workloads.Factors, count: int) -> workloads.Factors:
    """Evenly spread, in the order of how many tiles they need."""
    needed = needed_tiles(Loss.of(factors, torch.float32).run(load("cpu", torch.device("cpu"))))
    ranks = (torch.arange(count) + 0.5) * len(needed) / count
    chosen = needed.argsort(stable=True)[ranks.long()]
    return workloads.Factors(*(tensor[chosen] for tensor in factors))


def _tensor_bytes(name: str, build: Build) -> int:
    """Of one track, that a kernel reads or writes."""
    factor = FRAMES * FEATURES * build.dtype.itemsize
    kept = FRAMES * KEPT_TILES.value * SIDE * 4 if build.backend == "triton" else 0
    sizes = {"log_sweep": 2 * factor, "reverse_sweep": 2 * factor + kept}
    return 4 * factor + kept if name == "gradients" else sizes.get(name, 0)


def seconds(run: Run, build: Build, counted: int, tracks: int) -> tuple[float, str]:
    """A kernel's time for `tracks`, from a run on `counted` of them, and what sets it."""
    card = build.card
    work = count_work(run)
    units = [
        work.issued / 4,
        work.fp32 * 32 / card.fp32_lanes,
        work.fp64 * 32 / card.fp64_lanes,
        work.special * 2,
        work.matrix * card.matrix_clocks / 4,
        work.shared,
    ]
    clocks = np.max(units, axis=0).sum() / counted
    instructions, shuffles = diagonal_steps(run)
    walkers = 4 if build.backend == "triton" else 1  # the warps that each walk the whole diagonal
    chain = (4 * instructions + 30 * shuffles) / walkers / counted
    waves = -(-tracks * build.dtype.itemsize // 256)
    limits = {
        "code": tracks * clocks / (card.multiprocessors * card.hertz) / EFFICIENCY,
        "memory": tracks * _tensor_bytes(run.kernel.name, build) / card.memory / EFFICIENCY,
        "cache": tracks * work.global_bytes.sum() / counted / card.cache / EFFICIENCY,
        "chain": waves * chain / card.hertz,
    }
    limit = max(limits, key=limits.__getitem__)
    return limits[limit] + LAUNCH_SECONDS, limit


def roofline(build: Build, tracks: int, needed: float) -> float:
    card = build.card
    matrix = 4 * 2048 / card.matrix_clocks  # multiply-adds a clock, in 16 bits
    rate = matrix if build.dtype.itemsize == 2 else max(card.fp32_lanes, matrix / 6)
    triangle = tracks * FRAMES**2 * FEATURES / 2 / (rate * card.multiprocessors * card.hertz)
    tensor = tracks * FRAMES * FEATURES * build.dtype.itemsize / card.memory
    return max(triangle, 2 * tensor) + max(3 * triangle * needed / ALL_TILES, 4 * tensor)


def host_seconds(loss: Loss, build: Build) -> float:
    with without_kernels(f"{build.backend}:{build.card.target}") as backend:
        times = []
        for _ in range(101):
            start = time.perf_counter()
            loss.run(backend)
            times.append(time.perf_counter() - start)
    return float(np.median(times))


def estimate(factors: workloads.Factors, build: Build) -> list[str]:
    """A row of the table."""
    loss = Loss.of(factors, build.dtype)
    counted = len(factors.q)
    backend = simulated(f"{build.backend}:{build.card.target}")
    with backend.simulator.recording() as runs:
        needed = needed_tiles(loss.run(backend)).double().mean().item()
    few, many = (sum(seconds(run, build, counted, n)[0] for run in runs) for n in (90, 1080))
    parts = [seconds(run, build, counted, 1080) for run in runs if "frames" not in run.kernel.name]
    floor = roofline(build, 1080, needed)
    return [
        f"{build.card.name}, {str(build.dtype).removeprefix('torch.')}, {build.backend}",
        f"{needed:.1f}",
        *(f"{1000 * part:.1f} ({limit})" for part, limit in parts),
        *(f"{1000 * total:.2f}" for total in (host_seconds(loss, build), few, many, floor)),
        f"{many / floor:.1f}x",
    ]


def interval_table(tracks: int) -> str:
    factors = typical_tracks(workloads.real_factors(), tracks)
    headings = "|Tiles needed|Log sweep|Reverse sweep|Gradients|Host|90 tracks|Loss|Roofline|Ratio"
    rows = (estimate(factors, build) for build in BUILDS)
    return table("SemiCRF: estimated milliseconds, at 1,080 tracks", headings.split("|"), rows)


def segment_table() -> str:
    headings = ["", "Warp instructions", "FP64", "Barriers", *(card.name for card in CARDS)]
    rows = (segment_counts.row(shape, CARDS) for shape in segment_counts.SHAPES)
    return table("SegmentCRF: counts for a frame, and estimated milliseconds", headings, rows)


def step_table() -> str:
    steps = {
        "Transkun": step_trace.their_step(),
        "Ours in float32": step_trace.our_step(torch.float32),
        "Ours in bfloat16": step_trace.our_step(torch.bfloat16),
    }
    headings = ["", "Kernels", "GB moved", "Of those, in products", *(card.name for card in CARDS)]
    rows = (step_trace.row(name, kernels, CARDS) for name, kernels in steps.items())
    return table("A step of six segments, and estimated milliseconds", headings, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tracks", type=int, default=5, help="how many tracks to simulate")
    tracks = parser.parse_args().tracks
    print(interval_table(tracks), segment_table(), step_table(), ASSUMPTIONS, sep="\n\n")


if __name__ == "__main__":
    main()
