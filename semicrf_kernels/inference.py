"""What is computed from a backend's primitives, once for all backends."""

from __future__ import annotations

import torch
from torch import Tensor

from .backends import Backend, Forward, Problem
from .paths import skipped_steps, spread
from .scores import Dense

_SAMPLED_BLOCK = 128


def gradients(
    backend: Backend, problem: Problem, forward: Forward, seed: Tensor, path: Tensor | None
) -> list[Tensor]:
    """The gradients of seed * (log Z - the path's score): [dq, dk, ddiag, dskip] or
    [dscores, dskip], the last two in the real dtype.

    The kernels subtract the path before they round: where the model is sure, the two terms all
    but cancel.
    """
    shape, source = problem.gain.shape, problem.source
    partner = None
    if path is not None:
        track, onset, offset = path
        partner = spread(((onset + 1) * (onset < offset)).int(), track, offset, shape) - 1
    stay = problem.stay(forward.alpha)
    seed = seed.to(problem.gain.dtype).contiguous()
    reverse = backend.reverse_sweep(problem, forward, stay, seed=seed, partner=partner)
    single = reverse.node * problem.single()
    skipped = reverse.node[:, 1:] * stay[:, :-1]
    if path is not None:
        single -= spread((onset == offset).to(single.dtype), track, onset, shape)
        skipped -= skipped_steps(path, problem.lengths, shape).to(skipped.dtype)
    ddiag = (single * seed[:, None]).masked_fill_(~problem.inside, 0).to(seed.dtype)
    dskip = (skipped * seed[:, None]).masked_fill_(~problem.inside[:, 1:], 0).to(seed.dtype)
    if isinstance(source, Dense):
        Dense(*reverse.gradients).diag.copy_(ddiag)
        return [*reverse.gradients, dskip]
    return [*reverse.gradients, ddiag, dskip]


def marginals(backend: Backend, problem: Problem, forward: Forward) -> list[Tensor]:
    """[onset, offset, single, active], in the wide dtype and 0 in the padding."""
    stay = problem.stay(forward.alpha)
    reverse = backend.reverse_sweep(problem, forward, stay)
    node, steps = reverse.node, problem.inside[:, 1:]
    skipped = node[:, 1:] * stay[:, :-1]
    offset = torch.nn.functional.pad((node[:, 1:] - skipped).masked_fill_(~steps, 0), (1, 0))
    active = (1 - skipped).masked_fill_(~steps, 0)
    return [x.clamp(0, 1) for x in (reverse.onset, offset, node * problem.single(), active)]


def entropy(backend: Backend, problem: Problem, forward: Forward) -> Tensor:
    """The expected surprise of the choices along a path.

    This equals log Z minus the expected score, but its terms are all positive, so nothing cancels.
    """
    stay = problem.stay(forward.alpha)
    reverse = backend.reverse_sweep(problem, forward, stay, surprise=True)
    assert reverse.surprise is not None
    entr, single = torch.special.entr, problem.single()
    choices = entr(single) + entr(1 - single) + entr(stay).roll(1, 1)
    return (reverse.surprise + reverse.node * choices).sum(1).clamp(min=0)


def interval_probability(
    backend: Backend, problem: Problem, forward: Forward, candidates: Tensor
) -> Tensor:
    """The marginal of each interval in rows (track, onset, offset), which may overlap."""
    track, onset, offset = candidates
    alpha = forward.alpha
    node = backend.reverse_sweep(problem, forward, problem.stay(alpha)).node[track, offset]
    score = problem.source.at(track, onset, offset)
    local = (alpha[track, onset] + score - problem.arrival(alpha)[track, offset]).exp()
    local = torch.where(onset == offset, problem.single()[track, onset], local.clamp(max=1))
    return (node * local).masked_fill(offset - onset > problem.band, 0).clamp(max=1)


def sample(
    backend: Backend, problem: Problem, forward: Forward, generator: torch.Generator | None
) -> Tensor:
    """An exact draw, as rows (track, onset, offset).

    Every frame draws how a path would have come to it, by the Gumbel-max trick. Following those
    links back from the last frame then meets each with its conditional probability.
    """
    alpha, frames = forward.alpha, problem.gain.shape[1]

    def uniform(like: Tensor) -> Tensor:
        device = like.device if generator is None else generator.device
        draws = torch.rand(like.shape, dtype=alpha.dtype, device=device, generator=generator)
        return draws.to(like.device).clamp_(min=torch.finfo(alpha.dtype).tiny)

    def perturbed(logits: Tensor) -> Tensor:
        return logits - uniform(logits).log_().neg_().log_()

    best = perturbed(alpha + problem.skip).roll(1, 1)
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
    visited = backend.trace(problem, links, problem.lengths - 1, forward=True)
    singles = uniform(alpha) < problem.single()
    return collect(links, visited, singles, forward=True)


def collect(links: Tensor, visited: Tensor, singles: Tensor, forward: bool) -> Tensor:
    """The sorted rows (track, onset, offset) of a traced path."""
    kinds = [visited & singles, visited & (links >= 0)]
    track, frame, kind = torch.stack(kinds[::-1] if forward else kinds, -1).nonzero().T
    other = torch.where(kind == int(forward), frame, links[track, frame])
    return torch.stack([track, other, frame] if forward else [track, frame, other])
