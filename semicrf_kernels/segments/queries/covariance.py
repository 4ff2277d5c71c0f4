"""The gradients of the marginals and of the entropy.

Each is the covariance of every score's use with a reward that adds up along a tiling. That is the
derivative of the expected uses as the scores move in the direction of the reward.

A way's score is a sum, so its derivative is the same sum of the derivatives. The reference's sweeps
therefore carry both at once, on twice the items: the problem, and then the direction.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...common.dtypes import wide_dtype
from ..backends import ReferenceBackend, State
from ..inputs import Scores
from ..problem import Problem


def covariance(
    problem: Problem, reward: Scores, weights: Tensor, wanted: Collection[str]
) -> Scores:
    """Wide. An entry of the reward may be -inf where no tiling takes it."""
    wide = wide_dtype(problem.device)
    doubled: dict[str, Any] = {}
    for name, direction in reward._asdict().items():
        halves = getattr(problem, name), direction
        given = [half for half in halves if half is not None]
        if given:
            filled = [torch.zeros_like(given[0]) if half is None else half for half in halves]
            doubled[name] = torch.cat([half.to(wide) for half in filled])
    both = replace(problem, **doubled, lengths=problem.lengths.repeat(2), items=2 * problem.items)
    backend = _WithDerivatives()
    counts = backend.counts(both, backend.forward(both), wanted, weights.to(wide).repeat(2))
    return Scores._make(None if x is None else x[problem.items :] for x in counts)


def _halves(values: Tensor) -> tuple[Tensor, Tensor]:
    items = len(values) // 2
    return values[:items], values[items:]


def _shares_and_mean(ways: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each way's share and derivative, and the mean of the derivatives."""
    scores, derivatives = _halves(ways)
    total = scores.logsumexp(1, keepdim=True)
    shares = (scores - total.masked_fill(total == -torch.inf, 0)).exp()
    derivatives = torch.where(shares == 0, 0, derivatives)
    return shares, derivatives, (shares * derivatives).sum(1)


class _WithDerivatives(ReferenceBackend):
    def reduce(self, ways: Tensor, best: bool) -> Tensor:
        _, _, mean = _shares_and_mean(ways)
        return torch.cat([_halves(ways)[0].logsumexp(1), mean])

    def whole_mass(self, state: State) -> Tensor:
        mass, _ = _halves(super().whole_mass(state))
        return torch.cat([mass, torch.zeros_like(mass)])

    def share_out(self, mass: Tensor, ways: Tensor) -> tuple[Tensor, Tensor]:
        mass, of_mass = _halves(mass[:, None])
        shares, derivatives, mean = _shares_and_mean(ways)
        probability = mass * shares
        of_probability = of_mass * shares + probability * (derivatives - mean[:, None])
        # Where there is no mass the scores may be padding, and so anything.
        both = [torch.where(mass == 0, 0, values) for values in (probability, of_probability)]
        return torch.cat(both), ways.new_zeros(len(ways))
