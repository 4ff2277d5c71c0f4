"""One small problem, solved by a backend and by the reference."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ...common.selection import comparable, compare
from ..scores import Dense, InnerProduct, ScoreSource, Terms
from ..sets import Intervals
from .interface import Backend
from .problem import Problem
from .reference import ReferenceBackend

_TRACKS = 2
_FRAMES = 140  # past two tiles, and no multiple of any
_BAND = 130
_PATH = [[(3, 130), (130, 130)], [(0, 5)]]

# Kernels that are checked, and so compiled, together. The sums include their gradients, since a
# backward pass has to round as its forward pass did, and so run on the same backend. The marginals
# are the sums without the gradients.
Kernels = Literal["sums", "marginals", "best", "best forwards"]
ALL_KERNELS: tuple[Kernels, ...] = "sums", "best", "best forwards"


class Variant(NamedTuple):
    """All that decides which binary runs."""

    device: torch.device
    dtype: torch.dtype
    features: int | None  # None for dense scores
    tf32: bool = False
    scaling: str = "linear"
    durations: bool = False  # whether there is such a table

    @classmethod
    def of(cls, problem: Problem) -> Variant:
        source = problem.source
        durations = problem.terms.duration is not None
        if isinstance(source, Dense):
            return cls(problem.diag.device, source.dtype, None, durations=durations)
        features = source.q.shape[2]
        tf32 = problem.tf32 and bool(features) and source.dtype == torch.float32
        return cls(problem.diag.device, source.dtype, features, tf32, source.scaling, durations)

    def __str__(self) -> str:
        kind = "dense scores" if self.features is None else f"D = {self.features}"
        return f"{kind} in {self.dtype}" + " with TF32" * self.tf32


def _problem(variant: Variant) -> Problem:
    """Small dyadic scores: every precision, TF32 too, forms the same products and the same ties."""
    generator = torch.Generator().manual_seed(0)

    def draw(*shape: int, density: float = 1.0) -> Tensor:
        values = torch.randint(-4, 5, shape, generator=generator, device="cpu") / 4
        kept = torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu") < density
        return (values * kept).to(variant.device, variant.dtype)

    source: ScoreSource
    if (features := variant.features) is None:
        source = Dense((draw(_FRAMES, _FRAMES, _TRACKS) * 4 - 6).permute(2, 1, 0))
    else:
        q = draw(_TRACKS, _FRAMES, features, density=40 / max(features, 1))
        k = draw(_TRACKS, _FRAMES, features)
        source = InnerProduct(q, k, draw(_TRACKS, _FRAMES), 0.25, variant.scaling)
    table = draw(_TRACKS, 9) if variant.durations else None
    terms = Terms(draw(_TRACKS, _FRAMES), draw(_TRACKS, _FRAMES), table)
    lengths = torch.tensor([_FRAMES, 9], device="cpu")
    return Problem.build(source, draw(_TRACKS, _FRAMES - 1), terms, lengths, _BAND, variant.tf32)


def _sums(backend: Backend, problem: Problem, with_gradients: bool) -> dict[str, Tensor]:
    path = Intervals.from_lists(_PATH, problem.diag.device)
    forward = backend.log_sweep(problem, path._rows())
    marginals = backend.reverse_sweep(problem, forward._replace(targets=None))
    results = {"alpha": forward.alpha, "loss": forward.loss, "marginals": marginals.single}
    if not with_gradients:
        return results
    reverse = backend.reverse_sweep(problem, forward, torch.ones_like(forward.loss))
    terms = reverse.single, reverse.step, reverse.onset, reverse.offset, reverse.duration
    gradients = [gradient for gradient in (*reverse.factors, *terms) if gradient is not None]
    return results | {f"gradient {n}": gradient for n, gradient in enumerate(gradients)}


def _best(
    backend: Backend, problem: Problem, kernels: Kernels, ties_are_exact: bool
) -> dict[str, Tensor]:
    is_forward = kernels == "best forwards"
    value, links, _ = backend.max_sweep(problem, is_forward)
    visited = backend.trace(problem, links, problem.last * is_forward, is_forward)
    results = {f"the score of the {kernels}": value * problem.inside}
    if ties_are_exact:
        results[f"the path of the {kernels}"] = torch.where(visited, links, -2)
    return results


def solve(
    backend: Backend, variant: Variant, groups: Sequence[Kernels] = ALL_KERNELS
) -> dict[str, Tensor]:
    """The results by name, in float64 on the CPU."""
    problem = _problem(variant)
    ties_are_exact = variant.scaling != "sqrt"  # whose rounding may break one either way
    results: dict[str, Tensor] = {}
    for kernels in groups:
        if kernels in ("sums", "marginals"):
            results |= _sums(backend, problem, with_gradients=kernels == "sums")
        else:
            results |= _best(backend, problem, kernels, ties_are_exact)
    return comparable(results)


def verify(backend: Backend, variant: Variant, groups: Sequence[Kernels] = ALL_KERNELS) -> None:
    """Raises if a primitive fails, or disagrees with the reference in float64 on the CPU."""
    exact = variant._replace(device=torch.device("cpu"), dtype=torch.float64, tf32=False)
    compare(solve(backend, variant, groups), solve(ReferenceBackend(), exact, groups), variant)
