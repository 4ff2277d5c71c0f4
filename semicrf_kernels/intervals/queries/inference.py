"""What is computed from a backend's primitives, once for all backends."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..backends import Backend, Forward, Problem, Reverse, Viterbi
from ..inputs import Gradients
from ..paths import interval_scores
from ..scores import Dense

_SAMPLED_BLOCK = 128


def gradients(problem: Problem, reverse: Reverse) -> Gradients:
    """The results of a reverse sweep, under the names of the tensors that were given."""
    found = Gradients(
        skip=None if problem.skip is None else reverse.step,
        onset=None if problem.terms.onset is None else reverse.onset,
        offset=None if problem.terms.offset is None else reverse.offset,
        duration=reverse.duration,
    )
    if isinstance(problem.source, Dense):
        (dscores,) = reverse.factors
        replace(problem.source, scores=dscores).diag.copy_(reverse.single)
        return found._replace(scores=dscores)
    dq, dk = reverse.factors
    if problem.empty is not None:  # the one frame that stood in may hold NaN
        dq[:, 0].masked_fill_(problem.empty[:, None], 0)
        dk[:, 0].masked_fill_(problem.empty[:, None], 0)
    return found._replace(q=dq, k=dk, diag=reverse.single)


def entropy(backend: Backend, problem: Problem, forward: Forward) -> Tensor:
    """The expected surprise of the choices along a path.

    This equals log Z minus the expected score, but its terms are all positive, so nothing cancels.
    """
    reverse = backend.reverse_sweep(problem, forward, surprise=True)
    assert reverse.surprise is not None
    entr = torch.special.entr
    single = problem.single()
    choices = entr(single) + entr(1 - single) + entr(problem.stay(forward.alpha)).roll(1, 1)
    return (reverse.surprise + reverse.node * choices).sum(1).clamp(min=0)


def interval_probability(
    backend: Backend, problem: Problem, forward: Forward, candidates: Tensor
) -> Tensor:
    """The marginal of each interval in rows (track, onset, offset), which may overlap."""
    track, onset, offset = candidates
    alpha = forward.alpha
    node = backend.reverse_sweep(problem, forward).node[track, offset]
    score = interval_scores(backend.as_multiplied(problem).source, problem.terms, candidates)
    local = (alpha[track, onset] + score - problem.arrival(alpha)[track, offset]).exp()
    local = torch.where(onset == offset, problem.single()[track, onset], local.clamp(max=1))
    return (node * local).masked_fill(offset - onset > problem.band, 0).clamp(max=1)


def trace_possible(
    backend: Backend, problem: Problem, best: Viterbi, start: Tensor, forward: bool
) -> Tensor:
    """The frames on each track's path from `start`; none where no path is possible."""
    is_impossible = best.value.gather(1, start.long()[:, None])[:, 0] == -math.inf
    return backend.trace(problem, best.links, start.int().masked_fill(is_impossible, -1), forward)


def sample(
    backend: Backend, problem: Problem, forward: Forward, generator: torch.Generator | None
) -> tuple[Tensor, Tensor, Tensor]:
    """An exact draw, as the links, visited frames and singles that `collect` takes.

    Every frame draws how a path would have come to it, by the Gumbel-max trick. Following those
    links back from the last frame then meets each with its conditional probability.
    """
    problem = backend.as_multiplied(problem)
    alpha = forward.alpha
    frames = problem.diag.shape[1]

    def uniform(like: Tensor) -> Tensor:
        device = like.device if generator is None else generator.device
        draws = torch.rand(like.shape, dtype=alpha.dtype, device=device, generator=generator)
        return draws.to(like.device).clamp_(min=torch.finfo(alpha.dtype).tiny)

    def perturbed(logits: Tensor) -> Tensor:
        return logits - uniform(logits).log_().neg_().log_()

    best = perturbed(alpha + problem.steps).roll(1, 1)
    links = torch.full_like(forward.reach, -1)
    reach = forward.reach.masked_fill(~problem.inside, frames).amin(0).tolist()
    for first in range(0, frames, _SAMPLED_BLOCK):
        offsets = slice(first, min(first + _SAMPLED_BLOCK, frames))
        for start in range(min(reach[offsets]), offsets.stop, _SAMPLED_BLOCK):
            onsets = slice(start, min(start + _SAMPLED_BLOCK, offsets.stop))
            top, where = perturbed(alpha[:, onsets, None] + problem.block(onsets, offsets)).max(1)
            links[:, offsets] = torch.where(
                top > best[:, offsets], where + start, links[:, offsets]
            )
            best[:, offsets] = torch.maximum(top, best[:, offsets])
    visited = trace_possible(
        backend, problem, Viterbi(alpha, links, None), problem.last, forward=True
    )
    singles = uniform(alpha) < problem.single()
    return links, visited, singles


def collect(links: Tensor, visited: Tensor, singles: Tensor, forward: bool) -> Tensor:
    """The sorted rows (track, onset, offset) of a traced path."""
    kinds = [visited & singles, visited & (links >= 0)]
    track, frame, kind = torch.stack(kinds[::-1] if forward else kinds, -1).nonzero().unbind(1)
    other = torch.where(kind == int(forward), frame, links[track, frame])
    return torch.stack([track, other, frame] if forward else [track, frame, other])
