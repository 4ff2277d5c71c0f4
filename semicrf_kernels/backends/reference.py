"""The primitives in plain PyTorch, written to read like the equations. Works on any device."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..scores import Dense, InnerProduct, durations, wide_dtype
from .interface import Backend, Forward, Problem, Reverse, zeroed_gradients

_BLOCK = 64  # frames whose scores exist at a time


def _blocks(problem: Problem, descending: bool) -> Iterator[tuple[slice, range]]:
    """Each block of frames, and its frames in the order of the sweep."""
    frames = problem.gain.shape[1]
    step = -1 if descending else 1
    for first in range(0, frames, _BLOCK)[::step]:
        last = min(first + _BLOCK, frames)
        yield slice(first, last), range(first, last)[::step]


def _onsets_for(problem: Problem, offsets: slice) -> slice:
    return slice(max(offsets.start - problem.band, 0), offsets.stop)


class ReferenceBackend(Backend):
    def describe(self) -> str:
        return "plain PyTorch"

    def log_sweep(self, problem: Problem) -> Forward:
        alpha, reach = problem.zeros(), problem.zeros(torch.int32)
        for offsets, order in _blocks(problem, descending=False):
            onsets = _onsets_for(problem, offsets)
            scores = problem.block(onsets, offsets)
            reach[:, offsets] = onsets.start
            for j in order:
                if j > 0:
                    skipped = alpha[:, j - 1] + problem.skip[:, j - 1]
                    ending = alpha[:, onsets] + scores[:, :, j - offsets.start]
                    alpha[:, j] = torch.logaddexp(skipped, ending.logsumexp(1))
                alpha[:, j] += problem.gain[:, j]
        return Forward(alpha.masked_fill(~problem.inside, 0), reach)

    def max_sweep(self, problem: Problem, forward: bool) -> Tensor:
        # Dense scores add up in their own precision, so they round and tie as Transkun's do.
        value = problem.zeros(problem.gain.dtype if isinstance(problem.source, Dense) else None)
        links = problem.zeros(torch.int32) - 1
        frames = value.shape[1]
        for block, order in _blocks(problem, descending=not forward):
            if forward:
                others = _onsets_for(problem, block)
                scores = problem.block(others, block)
            else:
                others = slice(block.start, min(block.stop + problem.band, frames))
                scores = problem.block(block, others).mT
            for t in order:
                neighbour = t - 1 if forward else t + 1
                if 0 <= neighbour < frames:
                    skipped = value[:, neighbour] + problem.skip[:, min(t, neighbour)]
                    terms = value[:, others] + scores[:, :, t - block.start]
                    best, other = terms.masked_fill(terms.isnan(), -math.inf).max(1)
                    links[:, t] = torch.where(best > skipped, other + others.start, -1)
                    value[:, t] = torch.where(best > skipped, best, skipped)
                value[:, t] += problem.gain[:, t]
        return links

    def reverse_sweep(
        self,
        problem: Problem,
        forward: Forward,
        stay: Tensor,
        *,
        seed: Tensor | None = None,
        partner: Tensor | None = None,
        surprise: bool = False,
    ) -> Reverse:
        alpha, arrival = forward.alpha, problem.arrival(forward.alpha)
        node, onset, surprises = problem.zeros(), problem.zeros(), problem.zeros()
        gradient = None if seed is None else _Gradient(problem, seed, partner)
        carry = node[:, 0].clone()  # what the skip from the next frame brings
        for offsets, order in _blocks(problem, descending=True):
            onsets = _onsets_for(problem, offsets)
            scores = problem.block(onsets, offsets)
            local = (alpha[:, onsets, None] + scores - arrival[:, None, offsets]).exp()
            local = local.masked_fill(scores == -math.inf, 0)
            for j in order:
                node[:, j] = torch.where(j >= problem.lengths - 1, 0, onset[:, j] + carry)
                node[:, j] += j == problem.lengths - 1
                onset[:, onsets] += node[:, j, None] * local[:, :, j - offsets.start]
                carry = node[:, j] * stay[:, j - 1]
            if surprise:
                surprises[:, offsets] = node[:, offsets] * torch.special.entr(local).sum(1)
            if gradient is not None:
                gradient.add(onsets, offsets, local * node[:, None, offsets])
        onset = onset.masked_fill(~problem.inside, 0)
        gradients = [] if gradient is None else gradient.result()
        return Reverse(node, onset, surprises if surprise else None, gradients)

    def trace(self, problem: Problem, links: Tensor, start: Tensor, forward: bool) -> Tensor:
        visited = problem.zeros(torch.bool)
        frames, step = links.shape[1], -1 if forward else 1
        position = start
        for t in range(frames)[::step]:
            visited[:, t] = position == t
            following = torch.where(links[:, t] >= 0, links[:, t], t + step)
            position = torch.where(visited[:, t], following, position)
        return visited & problem.inside


class _Gradient:
    """Sums the chain rule from blocks of marginals to the source's tensors."""

    def __init__(self, problem: Problem, seed: Tensor, partner: Tensor | None) -> None:
        self.problem, self.seed, self.partner = problem, seed[:, None, None], partner
        self.sums = zeroed_gradients(problem.source)

    def add(self, onsets: slice, offsets: slice, marginals: Tensor) -> None:
        source, inside, device = self.problem.source, self.problem.inside, marginals.device
        duration = durations(onsets, offsets, device)
        if self.partner is not None:
            onset = torch.arange(onsets.start, onsets.stop, device=device)[:, None]
            marginals = marginals - (self.partner[:, None, offsets] == onset).to(wide_dtype(device))
        valid = (duration > 0) & inside[:, None, offsets]
        grad = (marginals * self.seed).masked_fill(~valid, 0).to(self.seed.dtype)
        if not isinstance(source, InnerProduct):
            self.sums[0][:, onsets, offsets] = grad
            return
        grad = grad * source.weight(duration)
        q = source.q[:, onsets].to(grad.dtype).masked_fill(~inside[:, onsets, None], 0)
        k = source.k[:, offsets].to(grad.dtype).masked_fill(~inside[:, offsets, None], 0)
        self.sums[0][:, onsets] += (grad @ k).masked_fill(~inside[:, onsets, None], 0)
        self.sums[1][:, offsets] += (grad.mT @ q).masked_fill(~inside[:, offsets, None], 0)

    def result(self) -> list[Tensor]:
        return [total.to(self.problem.source.dtype) for total in self.sums]
