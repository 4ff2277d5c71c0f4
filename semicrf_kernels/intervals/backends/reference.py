"""The primitives in plain PyTorch, written to read like the equations. Works on any device."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..path_checks import path_faults
from ..paths import PARTNER, SINGLE, SKIPS, STARTS, path_score, targets_of
from ..scores import Dense, frames_of
from .chain_rule import ChainRule
from .interface import Backend, Forward, Reverse, Viterbi
from .problem import Problem

_BLOCK = 64  # frames whose scores exist at a time


def _blocks(problem: Problem, descending: bool) -> Iterator[tuple[slice, range]]:
    """Each block of frames, and its frames in the order of the sweep."""
    frames = problem.diag.shape[1]
    step = -1 if descending else 1
    for first in range(0, frames, _BLOCK)[::step]:
        last = min(first + _BLOCK, frames)
        yield slice(first, last), range(first, last)[::step]


def _onsets_for(problem: Problem, offsets: slice) -> slice:
    return slice(max(offsets.start - problem.band, 0), offsets.stop)


class ReferenceBackend(Backend):
    def describe(self) -> str:
        return "plain PyTorch"

    def log_sweep(self, problem: Problem, path: Tensor | None = None) -> Forward:
        alpha = problem.zeros()
        reach = problem.zeros(torch.int32)
        for offsets, order in _blocks(problem, descending=False):
            onsets = _onsets_for(problem, offsets)
            scores = problem.block(onsets, offsets)
            reach[:, offsets] = onsets.start
            for j in order:
                if j > 0:
                    skipped = alpha[:, j - 1] + problem.steps[:, j - 1]
                    ending = alpha[:, onsets] + scores[:, :, j - offsets.start]
                    alpha[:, j] = torch.logaddexp(skipped, ending.logsumexp(1))
                alpha[:, j] += problem.gain[:, j]
        loss = problem.log_partition(alpha)
        targets = None
        if path is not None:
            faults = path_faults(path, problem.lengths, problem.band, problem.diag)
            path = torch.cat([path[:1], path[1:].clamp(0, alpha.shape[1] - 1)])
            targets = targets_of(path, problem.lengths, alpha.shape)
            score = path_score(problem.source, problem.terms, problem.skip, problem.lengths, path)
            loss = torch.where(loss == -math.inf, math.inf, loss - score)
            loss = loss.clamp(min=0).masked_fill(faults, math.nan)
        alpha = alpha.masked_fill(~problem.inside, 0)
        return Forward(loss.to(problem.diag.dtype), alpha, reach, targets)

    def max_sweep(self, problem: Problem, forward: bool, margins: bool = False) -> Viterbi:
        # Dense scores add up in their own precision, so they round and tie as Transkun's do.
        value = problem.zeros(problem.diag.dtype if isinstance(problem.source, Dense) else None)
        links = problem.zeros(torch.int32) - 1
        margin = problem.zeros(problem.diag.dtype) + math.inf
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
                    skipped = value[:, neighbour] + problem.steps[:, min(t, neighbour)]
                    terms = value[:, others] + scores[:, :, t - block.start]
                    terms = terms.masked_fill(terms.isnan(), -math.inf)
                    best, other = terms.max(1)
                    if margins:
                        ways = torch.cat([terms, skipped[:, None]], 1).topk(2).values
                        margin[:, t] = ways[:, 0] - ways[:, 1]
                    links[:, t] = torch.where(best > skipped, other + others.start, -1)
                    value[:, t] = torch.where(best > skipped, best, skipped)
                value[:, t] += problem.singles[:, t].relu()
        return Viterbi(value.to(problem.zeros().dtype), links, margin if margins else None)

    def reverse_sweep(
        self,
        problem: Problem,
        forward: Forward,
        grad_output: Tensor | None = None,
        surprise: bool = False,
    ) -> Reverse:
        alpha = forward.alpha
        inside = problem.inside
        real = problem.diag.dtype
        arrival = problem.arrival(alpha)
        stay = problem.stay(alpha)
        is_possible = problem.log_partition(alpha) != -math.inf
        targets = problem.zeros(torch.int32) if forward.targets is None else forward.targets
        chain = None if grad_output is None else ChainRule(problem)
        weight = (is_possible if grad_output is None else grad_output * is_possible)[:, None]
        node, onset, offset, surprises = (problem.zeros() for _ in range(4))
        carry = node[:, 0].clone()  # what the skip from the next frame brings
        for offsets, order in _blocks(problem, descending=True):
            onsets = _onsets_for(problem, offsets)
            scores = problem.block(onsets, offsets)
            local = (alpha[:, onsets, None] + scores - arrival[:, None, offsets]).exp()
            local = local.masked_fill(scores == -math.inf, 0)
            for j in order:
                node[:, j] = torch.where(j >= problem.last, 0, onset[:, j] + carry)
                node[:, j] += (j == problem.last) & is_possible
                onset[:, onsets] += node[:, j, None] * local[:, :, j - offsets.start]
                carry = node[:, j] * stay[:, j - 1]
            offset[:, offsets] = node[:, offsets] * local.sum(1)
            if surprise:
                surprises[:, offsets] = node[:, offsets] * torch.special.entr(local).sum(1)
            if chain is not None:
                first = frames_of(onsets, offsets, alpha.device)[0]
                is_target = (targets[:, None, offsets] & PARTNER) == first + 1
                gradient = local * node[:, None, offsets] - is_target.to(local.dtype)
                chain.add(onsets, offsets, (gradient * weight[..., None]).to(real))

        def result(probability: Tensor, flag: int) -> Tensor:
            frames = probability.shape[1]
            value = (probability - ((targets[:, :frames] & flag) != 0).to(alpha.dtype)) * weight
            value = value.clamp(0, 1) if grad_output is None else value
            return torch.where(inside[:, inside.shape[1] - frames :], value, 0).to(real)

        skipped = node[:, 1:] * stay[:, :-1]
        return Reverse(
            node,
            surprises if surprise else None,
            result(node * problem.single(), SINGLE),
            result(1 - skipped if grad_output is None else skipped, SKIPS),
            result(onset, STARTS),
            result(offset, PARTNER),
            None if chain is None else chain.duration(),
            [] if chain is None else chain.factors(),
        )

    def trace(self, problem: Problem, links: Tensor, start: Tensor, forward: bool) -> Tensor:
        visited = problem.zeros(torch.bool)
        frames = links.shape[1]
        step = -1 if forward else 1
        position = start
        for t in range(frames)[::step]:
            visited[:, t] = position == t
            following = torch.where(links[:, t] >= 0, links[:, t], t + step)
            position = torch.where(visited[:, t], following, position)
        return visited & problem.inside
