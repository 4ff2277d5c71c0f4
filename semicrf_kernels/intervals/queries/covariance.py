"""The gradients of the marginals and of the entropy, in plain PyTorch for every backend.

Each is the expectation of a reward that adds up along a path: for the entropy, the surprise of each
choice. Its gradient for a score is the covariance of the reward with that score's use. Let p(i | j)
be the probability that a path came to node j from i, the skip included. Then:

    mean[j]  = own[j] + sum over i of p(i | j) * (mean[i] + reward(i, j))
    G(i, j)  = p(i | j) * (excess[j] + node[j] * (mean[i] + reward(i, j) + own[j] - mean[j]))
    excess[i] = sum over j of G(i, j)

Within a block of offsets each is a triangular solve, so there is no loop over frames.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..backends import Forward, Problem, Reverse
from ..backends.chain_rule import ChainRule
from ..scores import ALL, TrackIndex

_BLOCK = 64
_FLOOR = -60.0  # the log of a probability that counts as 0; products of two then are not denormal


class Reward(NamedTuple):
    """Wide and [tracks, frames], with 0 in the padding."""

    own: Tensor  # the mean reward for taking [t, t] or not, given a node
    slope: Tensor  # its covariance with taking it
    onset: Tensor  # for an interval of several frames that starts here
    offset: Tensor
    arrival: Tensor  # for the skip from t - 1 to t
    surprise: bool  # whether each way to a node also earns -log p


def entropy_gradients(problem: Problem, forward: Forward, grad_output: Tensor) -> Reverse:
    entr = torch.special.entr
    single = problem.single()
    none = problem.zeros()
    spread = single * (1 - single)
    slope = torch.where(spread == 0, 0, -spread * problem.singles)
    reward = Reward(entr(single) + entr(1 - single), slope, none, none, none, surprise=True)
    return _Covariance(problem, forward, reward).gradients(grad_output)


def marginal_gradients(
    problem: Problem, forward: Forward, grad_outputs: list[Tensor | None]
) -> Reverse:
    """`grad_outputs` are the gradients of onset, offset, single and active."""
    none = problem.zeros()
    single = problem.single()
    onset, offset, taken, active = (
        none
        if grad_output is None
        else torch.where(
            problem.inside, pad(grad_output, (none.shape[1] - grad_output.shape[1], 0)), none
        )
        for grad_output in grad_outputs
    )
    reward = Reward(single * taken, single * (1 - single) * taken, onset, offset, -active, False)
    return _Covariance(problem, forward, reward).gradients(torch.ones_like(none[:, 0]))


def _blocks(problem: Problem, forward: Forward) -> Iterator[tuple[TrackIndex, slice, slice]]:
    """(tracks, onsets, offsets). Few tracks need far onsets, so they are grouped by their reach."""
    frames = problem.diag.shape[1]
    device = problem.diag.device
    reach = pad(
        forward.reach.masked_fill(~problem.inside, frames), (0, -frames % _BLOCK), value=frames
    )
    for n, earliest in enumerate(reach.unflatten(1, (-1, _BLOCK)).amin(2).T.cpu()):
        offsets = slice(n * _BLOCK, min(n * _BLOCK + _BLOCK, frames))
        earliest = earliest.clamp(max=offsets.start)
        is_far = earliest < offsets.start - _BLOCK
        for group in filter(torch.any, (is_far, ~is_far)):
            tracks = ALL if group.all() else group.nonzero()[:, 0].to(device)
            yield tracks, slice(int(earliest[group].min()), offsets.stop), offsets


class _Ways(NamedTuple):
    """The ways to a block of offsets, from the onsets that matter."""

    onsets: slice
    offsets: slice
    interval: Tensor  # real [tracks, onsets, offsets]
    skip: Tensor  # wide [tracks, offsets]
    interval_surprise: Tensor
    skip_surprise: Tensor

    @property
    def far(self) -> int:
        """How many onsets lie before the block."""
        return self.offsets.start - self.onsets.start

    def solve(self, known: Tensor, forward: bool) -> Tensor:
        """x = known + x P or, backwards, x = known + P x, with P the ways within the block."""
        system = self.interval[:, self.far :].to(known.dtype, copy=True)
        system.diagonal(1, 1, 2).add_(self.skip[:, 1:])
        system = system.neg_().mT if forward else system.neg_()
        return torch.linalg.solve_triangular(
            system, known[..., None], upper=not forward, unitriangular=True
        )[..., 0]


class _Covariance:
    def __init__(self, problem: Problem, forward: Forward, reward: Reward) -> None:
        self.problem = problem
        self.reward = reward
        self.real = problem.diag.dtype
        self.alpha = forward.alpha.masked_fill(~problem.inside, -math.inf)
        self.by_skip = pad((self.alpha + problem.steps)[:, :-1], (1, 0), value=-math.inf)
        self.by_skip.masked_fill_(~problem.inside, -math.inf)
        self.blocks = list(_blocks(problem, forward))

    def _ways(self, tracks: TrackIndex, onsets: slice, offsets: slice) -> _Ways:
        """Normalised here, so that they add up to 1 however the kernel rounded its scores."""
        base = self.alpha[tracks, offsets].amax(1, keepdim=True).nan_to_num(0, 0, 0)
        logits = self.problem.block(onsets, offsets, tracks)
        logits += (self.alpha[tracks, onsets] - base).to(self.real)[..., None]
        skip = self.by_skip[tracks, offsets] - base
        top = torch.maximum(logits.amax(1), skip.to(self.real)).nan_to_num(math.nan, math.inf, 0)
        logits = logits.sub_(top[:, None]).clamp_(min=_FLOOR)
        skip = (skip - top).clamp_(_FLOOR, 80)
        least = 2 * math.exp(_FLOOR)
        interval, stay = (torch.threshold_(x.exp(), least, 0) for x in (logits, skip))
        total = (interval.sum(1) + stay).clamp_(min=least)
        if self.reward.surprise:
            logits = torch.sub(total.log().to(self.real)[:, None], logits, out=logits)
        interval /= total.to(self.real)[:, None]
        return _Ways(onsets, offsets, interval, stay / total, logits, total.log() - skip)

    def _means(self) -> Tensor:
        reward = self.reward
        mean = self.problem.zeros()
        for tracks, onsets, offsets in self.blocks:
            ways = self._ways(tracks, onsets, offsets)
            # Means grow along a track, so they pass through the real dtype only as differences.
            level = mean[tracks, max(offsets.start - 1, 0)][:, None].clone()
            earlier = pad(mean[tracks, onsets.start : offsets.start] - level, (0, len(ways.skip.T)))
            earlier = (earlier + reward.onset[tracks, onsets]).to(self.real)
            known = reward.own[tracks, offsets] + (earlier[:, None] @ ways.interval)[:, 0]
            known += (1 - ways.skip) * reward.offset[tracks, offsets]
            known += ways.skip * reward.arrival[tracks, offsets]
            if reward.surprise:
                known += ways.interval_surprise.mul_(ways.interval).sum(1)
                known += ways.skip * ways.skip_surprise
            mean[tracks, offsets] = level + ways.solve(known, forward=True)
        return mean

    def gradients(self, grad_output: Tensor) -> Reverse:
        problem = self.problem
        reward = self.reward
        real = self.real
        mean = self._means()
        arriving = mean - reward.own
        chain = ChainRule(problem)
        skip_excess = pad(mean[:, :-1], (1, 0)) + reward.arrival - arriving
        node, excess, donset, doffset, dskip = (problem.zeros() for _ in range(5))
        is_possible = problem.log_partition(self.alpha) != -math.inf
        node.scatter_(
            1, problem.last.long()[:, None], (grad_output * is_possible).to(node.dtype)[:, None]
        )
        for tracks, onsets, offsets in reversed(self.blocks):
            ways = self._ways(tracks, onsets, offsets)
            far = ways.far
            level = mean[tracks, offsets.start][:, None]
            own = node[tracks, offsets] = ways.solve(node[tracks, offsets], forward=False)
            before = (mean[tracks, onsets] - level + reward.onset[tracks, onsets]).to(real)
            after = (arriving[tracks, offsets] - level - reward.offset[tracks, offsets]).to(real)
            gradient = before[..., None] - after[:, None]
            skipped = skip_excess[tracks, offsets]
            if reward.surprise:
                gradient += ways.interval_surprise
                skipped = skipped + ways.skip_surprise
            gradient *= own.to(real)[:, None]
            skipped = skipped * own
            known = excess[tracks, offsets] + (gradient[:, far:] * ways.interval[:, far:]).sum(2)
            known[:, :-1] += (ways.skip * skipped)[:, 1:]
            solved = excess[tracks, offsets] = ways.solve(known, forward=False)
            gradient = gradient.add_(solved.to(real)[:, None]).mul_(ways.interval)
            dskip[tracks, offsets] = ways.skip * (skipped + solved)
            starting = gradient.sum(2)
            earlier = slice(onsets.start, offsets.start)
            donset[tracks, onsets] += starting
            doffset[tracks, offsets] = gradient.sum(1).to(doffset.dtype)
            excess[tracks, earlier] += starting[:, :far]
            node[tracks, earlier] += (ways.interval[:, :far] @ own.to(real)[..., None])[..., 0]
            if offsets.start:
                excess[tracks, offsets.start - 1] += dskip[tracks, offsets.start]
                node[tracks, offsets.start - 1] += ways.skip[:, 0] * own[:, 0]
            chain.add(onsets, offsets, gradient, tracks)
        ddiag = excess * problem.single() + node * reward.slope
        ddiag, dskip, donset, doffset = (
            x.masked_fill_(~problem.inside, 0).to(real) for x in (ddiag, dskip, donset, doffset)
        )
        steps = dskip[:, 1:].clone(memory_format=torch.contiguous_format)
        return Reverse(node, None, ddiag, steps, donset, doffset, chain.duration(), chain.factors())
