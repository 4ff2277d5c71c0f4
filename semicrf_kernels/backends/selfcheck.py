"""One small problem, solved by a backend and by the reference."""

from __future__ import annotations

import torch
from torch import Tensor

from ..scores import Dense, InnerProduct, Source, real_dtype
from .interface import Backend, Problem
from .reference import ReferenceBackend

_TRACKS, _FRAMES, _FEATURES, _BAND = 2, 70, 40, 60  # past one tile, and no multiple of any


def _problem(device: torch.device, dense: bool, dtype: torch.dtype, viterbi: bool) -> Problem:
    """Small dyadic scores: every precision, TF32 too, forms the same products and the same ties."""
    generator = torch.Generator().manual_seed(0)

    def draw(*shape: int) -> Tensor:
        values = torch.randint(-4, 5, shape, generator=generator, device="cpu") / 4
        return values.to(device, dtype)

    source: Source
    if dense:
        source = Dense((draw(_FRAMES, _FRAMES, _TRACKS) * 4 - 6).permute(2, 1, 0))
    else:
        q, k = draw(_TRACKS, _FRAMES, _FEATURES), draw(_TRACKS, _FRAMES, _FEATURES)
        source = InnerProduct(q, k, draw(_TRACKS, _FRAMES), 0.25, "linear")
    lengths = torch.tensor([_FRAMES, 9], device="cpu")
    return Problem.build(source, draw(_TRACKS, _FRAMES - 1), lengths, _BAND, viterbi)


def _solve(
    backend: Backend, device: torch.device, dense: bool, dtype: torch.dtype
) -> dict[str, Tensor]:
    problem = _problem(device, dense, dtype, viterbi=False)
    forward = backend.log_sweep(problem)
    seed = torch.ones(_TRACKS, dtype=real_dtype(dtype), device=device)
    reverse = backend.reverse_sweep(problem, forward, problem.stay(forward.alpha), seed=seed)
    results = {"alpha": forward.alpha, "marginals": reverse.node}
    results |= {f"gradient {n}": gradient for n, gradient in enumerate(reverse.gradients)}
    problem = _problem(device, dense, dtype, viterbi=True)
    links = backend.max_sweep(problem, forward=False)
    visited = backend.trace(problem, links, torch.zeros_like(problem.lengths), forward=False)
    results["best path"] = torch.where(visited, links, -2)
    return {name: result.cpu().double() for name, result in results.items()}


def verify(backend: Backend, device: torch.device, dense: bool, dtype: torch.dtype) -> None:
    """Raises if any primitive fails, or disagrees with the reference in float64 on the CPU."""
    expected = _solve(ReferenceBackend(), torch.device("cpu"), dense, torch.float64)
    for name, result in _solve(backend, device, dense, dtype).items():
        # Gradients pass through TF32 or a 16-bit type at worst.
        share = 1e-2 if name.startswith("gradient") else 1e-4
        error = (result - expected[name]).abs().max()
        if not error <= share * expected[name].abs().max():
            kind = "dense" if dense else "inner-product"
            raise RuntimeError(f"{name} is off by {error:.3g} for {kind} scores in {dtype}")
