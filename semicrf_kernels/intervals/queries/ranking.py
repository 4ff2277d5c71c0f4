"""The k best sets, from one Viterbi sweep.

A path makes two choices at each of its nodes: whether to take [t, t], and how to go on. Viterbi
gives the best of each and its margin. Any other path is an earlier one with one choice changed,
after that one's own change, and with Viterbi's choices from there on (Lawler, 1972). So each path
found keeps the cost of its cheapest untried change at every choice, and the cheapest of all is the
next path. Only that frame's row of scores is made again.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..backends import Backend, Problem
from ..scores import InnerProduct
from ..swamping import check_best
from .inference import trace_possible


def k_best(backend: Backend, problem: Problem, count: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Scores [tracks, count], and links, visited frames and singles [tracks, count, frames]."""
    ranking = _Ranking(backend, problem, count)
    for rank in range(1, count):
        if not ranking.extend(rank):
            break
    scores = (ranking.best.value[:, :1] - ranking.costs).to(problem.diag.dtype)
    return scores, ranking.links, ranking.visited, ranking.singles


class _Ranking:
    """A choice is numbered 2t for [t, t] and 2t + 1 for the way on from t."""

    def __init__(self, backend: Backend, problem: Problem, count: int) -> None:
        self.backend = backend
        self.best = backend.max_sweep(problem, False, margins=True)
        problem = backend.as_multiplied(problem)
        if isinstance(source := problem.source, InnerProduct):  # widened once, not for each row
            problem = replace(problem, source=replace(source, k=source.k.to(problem.diag.dtype)))
        self.problem = problem
        (tracks, frames) = problem.diag.shape
        value = self.best.value
        assert self.best.margin is not None
        margins = torch.stack([problem.diag.abs(), self.best.margin], 2).flatten(1)
        self.margins = margins.nan_to_num_(math.inf, math.inf)
        self.track, self.choices = (torch.arange(n, device=value.device) for n in margins.shape)
        self.links = self.best.links[:, None].repeat(1, count, 1)
        self.singles = (problem.diag > 0)[:, None].repeat(1, count, 1)
        self.visited = torch.zeros_like(self.singles)
        # For each path: how far it is below the best, its untried changes, and the cheapest.
        self.costs = value.new_full((tracks, count), math.inf)
        self.untried = margins.new_full((tracks, count, 2 * frames), math.inf)
        self.cheapest = torch.full_like(self.costs, math.inf)
        self.cheapest_choice = torch.zeros_like(self.costs, dtype=torch.long)
        # And where it came from: its parent, the choice changed, and the frame that it went to.
        self.parent, self.changed, self.taken = (self.cheapest_choice - 1 for _ in range(3))
        self.start = torch.zeros_like(problem.last)
        check_best(problem, self.best, self.start, is_forward=False)
        self.costs[:, 0] = 0
        self._open(0, trace_possible(backend, problem, self.best, self.start, forward=False))

    def _open(self, rank: int, visited: Tensor) -> None:
        self.visited[:, rank] = visited
        is_open = visited.repeat_interleave(2, 1) & (self.choices > self.changed[:, rank, None])
        self.untried[:, rank] = torch.where(is_open, self.margins, math.inf)
        self._look_again(torch.full_like(self.track, rank))

    def _look_again(self, path: Tensor) -> None:
        margin, choice = self.untried[self.track, path].min(1)
        self.cheapest[self.track, path] = self.costs[self.track, path] + margin
        self.cheapest_choice[self.track, path] = choice

    def extend(self, rank: int) -> bool:
        """Finds the next path of each track, and returns whether any track had one."""
        track = self.track
        cost, parent = self.cheapest.min(1)
        if not (exists := cost < math.inf).any():
            return False
        choice = self.cheapest_choice[track, parent]
        frame = choice // 2
        is_single = choice % 2 == 0
        taken, margin = self._next_way(parent, choice)
        margin = margin.maximum(self.untried[track, parent, choice])  # whatever the rounding
        self.untried[track, parent, choice] = margin.masked_fill(is_single, math.inf)
        self._look_again(parent)
        links = self.links[track, parent]
        singles = self.singles[track, parent]
        link = torch.where(taken == frame, -1, taken).int()
        links[track, frame] = torch.where(is_single, links[track, frame], link)
        singles[track, frame] ^= is_single
        self.links[:, rank] = links
        self.singles[:, rank] = singles
        self.costs[:, rank] = cost
        self.parent[:, rank] = parent
        self.changed[:, rank] = choice
        self.taken[:, rank] = taken
        start = self.start.masked_fill(~exists, -1)
        self._open(rank, self.backend.trace(self.problem, links, start, forward=False))
        return True

    def _next_way(self, parent: Tensor, choice: Tensor) -> tuple[Tensor, Tensor]:
        """The best untried offset, with the frame itself for the skip; and the margin after it."""
        problem = self.problem
        track = self.track
        value = self.best.value
        frame = choice // 2
        # Where [t, t] changes no row is needed, and the last frame's costs next to nothing.
        ways = problem.row(frame.masked_fill(choice % 2 == 0, value.shape[1] - 1)) + value
        following = (frame + 1).clamp(max=value.shape[1] - 1)
        ways[track, frame] = value[track, following] + problem.steps[track, frame]
        link = self.best.links[track, frame].long()
        first = torch.where(link < 0, frame, link)[:, None]
        top = ways.gather(1, first)[:, 0]
        is_sibling = (self.parent == parent[:, None]) & (self.changed == choice[:, None])
        tried = torch.cat([first, torch.where(is_sibling, self.taken, first)], 1)
        ways.nan_to_num_(-math.inf, math.inf, -math.inf).scatter_(1, tried, -math.inf)
        taken = ways.argmax(1, keepdim=True)
        margin = top - ways.scatter_(1, taken, -math.inf).amax(1)
        return taken[:, 0], margin.nan_to_num_(math.inf, math.inf).to(self.margins.dtype)
