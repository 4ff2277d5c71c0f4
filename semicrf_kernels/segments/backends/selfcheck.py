"""One small problem of labelled segments, solved by a backend and by the reference."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ...common.dtypes import real_dtype
from ...common.selection import comparable, compare
from ..inputs import Inputs, Scores
from ..problem import Problem
from .interface import Backend
from .plan import Plan, plan_for
from .reference import ReferenceBackend

_ITEMS = 2
_DURATIONS = 18  # more lengths than a tile has rows


def label_block(labels: int) -> int:
    """How many labels a GPU kernel takes at a time."""
    return 16 if labels <= 16 else 32 if labels <= 32 else 64


class Variant(NamedTuple):
    """All that decides which binary runs."""

    device: torch.device
    dtype: torch.dtype
    spans: bool
    block: int = 16
    tail: bool = False
    aligned: bool = False
    plan: Plan | None = None  # of the resident sweeps on a GPU, which the check then has too

    @classmethod
    def of(cls, problem: Problem) -> Variant:
        places = None if problem.transcripts is None else problem.transcripts.shape[1]
        is_planned = places is None and problem.device.type != "cpu"
        return cls(
            device=problem.device,
            dtype=problem.dtype,
            spans=problem.spans is not None,
            block=label_block(places or problem.labels),
            tail=problem.tail is not None,
            aligned=places is not None,
            plan=plan_for(problem) if is_planned else None,
        )

    def __str__(self) -> str:
        return f"labelled {'spans' if self.spans else 'frames'} in {self.dtype}"


def _problem(variant: Variant) -> Problem:
    """Small dyadic scores, so that every precision finds the same ties."""
    generator = torch.Generator().manual_seed(0)
    plan = variant.plan
    durations, labels = (_DURATIONS, variant.block - 3) if plan is None else plan.largest_shape
    frames = durations + (labels if variant.aligned else 3)
    real = real_dtype(variant.dtype)

    def draw(*rows: int, dtype: torch.dtype = real) -> Tensor:
        shape = _ITEMS, *rows, labels
        values = torch.randint(-8, 9, shape, generator=generator, device="cpu") / 4
        # The first label is never masked, so that some tiling is possible.
        is_masked = (values == -2) & (torch.arange(labels, device="cpu") > 0)
        return values.masked_fill(is_masked, -torch.inf).to(variant.device, dtype)

    if variant.spans:
        inputs = Inputs(spans=draw(frames, durations, dtype=variant.dtype))
    else:
        inputs = Inputs(emission=draw(frames), duration=draw(durations))
    if not variant.spans and (plan is None or plan.boundaries):
        inputs = inputs._replace(onset=draw(frames), offset=draw(frames))
    lengths = torch.tensor([frames, 4], device="cpu")
    inputs = inputs._replace(transition=draw(labels), initial=draw(), final=draw(), lengths=lengths)
    if variant.tail:  # with scores under which long segments count
        assert inputs.duration is not None
        inputs.duration[:, -1] = 8 * durations
        inputs = inputs._replace(tail=draw().clamp(min=0) + 4)
    if variant.aligned:  # an optional label, but for every fourth place
        place = torch.arange(labels, device="cpu")
        codes = torch.where(place % 4 == 0, 2 * place, 3).repeat(_ITEMS, 1)
        codes[1, 5:] = -1
        finite = {
            name: x.clamp(min=-2)
            for name, x in inputs._asdict().items()
            if name in Scores._fields and x is not None
        }
        inputs = inputs._replace(**finite, transcripts=codes)
    return Problem.build(inputs)


def solve(backend: Backend, variant: Variant) -> dict[str, Tensor]:
    """The results by name, in float64 on the CPU."""
    problem = _problem(variant)
    best = backend.trace(problem, backend.forward(problem, best=True), None)
    state = backend.forward(problem, for_counts=True)
    wanted = [name for name in Scores._fields if getattr(problem, name) is not None]
    counts = backend.counts(problem, state, wanted, target=None if variant.aligned else best)
    results = counts._asdict() | {"log Z": state.total, "the best path": best}
    results["gradient of the spans"] = results.pop("spans")
    if not variant.aligned:
        results["entropy"] = backend.entropy(problem, backend.forward(problem))
    return comparable(results)


def verify(backend: Backend, variant: Variant) -> None:
    """Raises if a primitive fails, or disagrees with the reference in float64 on the CPU."""
    exact = variant._replace(device=torch.device("cpu"), dtype=torch.float64)
    compare(solve(backend, variant), solve(ReferenceBackend(), exact), variant, least_size=1.0)
