"""The k best tilings.

Each value of the recursion keeps its k best ways, where Viterbi keeps one. The reference's sweeps
do that on k times the items: copy r of an item holds the r-th best of every value.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..backends import ReferenceBackend
from ..inputs import Scores
from ..problem import Problem


def k_best(problem: Problem, count: int) -> tuple[Tensor, Tensor]:
    """The scores [items, count], and the tilings' ends [items, count, frames]."""
    copies: dict[str, Any] = {
        name: scores.repeat_interleave(count, 0)
        for name in (*Scores._fields, "lengths")
        if (scores := getattr(problem, name)) is not None
    }
    rank = torch.arange(count, device=problem.device).repeat(problem.items)
    is_repeat = rank > 0
    copies["initial"] = copies["initial"].masked_fill(is_repeat[:, None], -torch.inf)
    ranked = replace(problem, **copies, items=count * problem.items)
    backend = _Ranking(rank, count)
    state = backend.sweep(ranked, best=True)
    scores = state.total.masked_fill(is_repeat & (ranked.lengths == 0), -torch.inf)
    ends = backend.walk_back(ranked, state, None)
    return scores.view(problem.items, count), ends.view(problem.items, count, problem.frames)


class _Ranking(ReferenceBackend):
    def __init__(self, rank: Tensor, count: int) -> None:
        self._rank = rank  # which of the k best each copy follows on its way back
        self._count = count

    def _merged(self, ways: Tensor) -> Tensor:
        """[items, labels, ways * count]: the ways of all copies, ordered by way and then rank."""
        return (
            ways.unflatten(0, (len(ways) // self._count, self._count))
            .permute(0, 3, 2, 1)
            .flatten(2)
        )

    def reduce(self, ways: Tensor, best: bool) -> Tensor:
        return self._merged(ways).topk(self._count).values.mT.flatten(0, 1)

    def pick(self, ways: Tensor, label: Tensor, is_due: Tensor, uniform: Tensor | None) -> Tensor:
        copy = torch.arange(len(ways), device=ways.device)
        # Stable, so that ties fall as in `decode`, and no two ranks take one way.
        order = self._merged(ways).argsort(dim=2, descending=True, stable=True)
        chosen = order[copy // self._count, label, self._rank]
        self._rank = torch.where(is_due, chosen % self._count, self._rank)
        return chosen // self._count
