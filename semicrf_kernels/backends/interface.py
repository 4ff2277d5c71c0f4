"""The four primitives that every backend offers, and what they take and give.

Frames on which a path stops, that is those not strictly inside an interval, are its nodes.
"""

from __future__ import annotations

import contextlib
import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..bounds import safe_lengths
from ..scores import Dense, Source, durations, real_dtype, wide_dtype


class UnavailableError(RuntimeError):
    """A backend cannot serve here. The message says why."""


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def _softplus(x: Tensor) -> Tensor:
    # torch's own softplus treats the last few values of each thread's share apart, with other
    # rounding. exp and log1p do not, so this is the same for any number of threads.
    return x.relu() + x.abs().neg_().clamp_(min=-80).exp_().log1p_().mul_(x > -80)


class Problem(NamedTuple):
    """The tensors are contiguous and [tracks, frames], unless stated. Padding has no effect."""

    source: Source
    diag: Tensor  # in the real dtype, as are the next two
    gain: Tensor  # what a node adds: softplus(diag), or relu(diag) for Viterbi
    skip: Tensor  # for the step from t to t + 1
    inside: Tensor  # whether the frame is not padding
    lengths: Tensor  # int32 [tracks], each in 1..frames
    band: int  # the largest offset - onset, at most frames - 1

    @classmethod
    def build(
        cls,
        source: Source,
        skip: Tensor | None,
        lengths: Tensor | None,
        max_duration: int | None,
        viterbi: bool = False,
    ) -> Problem:
        diag = source.diag.to(real_dtype(source.dtype)).contiguous()
        frames = diag.shape[1]
        safe, faulty = safe_lengths(lengths, diag)
        inside = torch.arange(frames, dtype=torch.int32, device=diag.device) < safe[:, None]
        steps = torch.zeros_like(diag)
        if skip is not None:
            steps[:, :-1] = skip if lengths is None else skip.masked_fill(~inside[:, 1:], 0)
        if faulty is not None:
            diag = diag.masked_fill(faulty[:, None], math.nan)
        if lengths is not None:
            diag = diag.masked_fill(~inside, -math.inf)
        gain = diag.relu() if viterbi else _softplus(diag)
        band = frames - 1 if max_duration is None else min(max_duration, frames - 1)
        return cls(source, diag, gain, steps, inside, safe, band)

    def zeros(self, dtype: torch.dtype | None = None) -> Tensor:
        """[tracks, frames], in the wide dtype by default."""
        return self.gain.new_zeros(self.gain.shape, dtype=dtype or wide_dtype(self.gain.device))

    def block(self, onsets: slice, offsets: slice) -> Tensor:
        """Scores [tracks, onsets, offsets], with -inf for all but intervals of several frames."""
        duration = durations(onsets, offsets, self.gain.device)
        valid = (duration > 0) & (duration <= self.band) & self.inside[:, None, offsets]
        return self.source.block(onsets, offsets).masked_fill(~valid, -math.inf)

    def single(self) -> Tensor:
        """sigmoid(diag): the probability of [t, t], given a node at t. Wide."""
        return self.diag.to(wide_dtype(self.diag.device)).neg().exp_().add_(1).reciprocal_()

    def log_partition(self, alpha: Tensor) -> Tensor:
        return alpha.gather(1, self.lengths.long()[:, None] - 1)[:, 0]

    def arrival(self, alpha: Tensor) -> Tensor:
        """a, with +inf where no path arrives, so that exp(x - a) is 0 there."""
        return (alpha - self.gain).masked_fill_((alpha == -math.inf) | ~self.inside, math.inf)

    def stay(self, alpha: Tensor) -> Tensor:
        """The probability that a path with a node at t + 1 came there by the skip from t."""
        stay = (alpha + self.skip).sub_(self.arrival(alpha).roll(-1, 1))
        # exp is slow far below its range, and those values are 0 for our purposes.
        stay = stay.clamp_(-80, 0).exp_()
        stay[:, -1] = 0
        return torch.threshold_(stay, 1e-34, 0)


class Forward(NamedTuple):
    alpha: Tensor  # wide; 0 in the padding
    reach: Tensor  # int32: for this offset, intervals with an earlier onset are negligible


class Reverse(NamedTuple):
    node: Tensor  # wide: the probability that the frame is a node
    onset: Tensor  # that an interval of several frames starts here
    surprise: Tensor | None  # -sum of P(i, j) * log(P(i, j) / node[j]); only its total is defined
    gradients: list[Tensor]  # [dq, dk], contiguous, or [dscores] laid out as by empty_like


def zeroed_gradients(source: Source) -> list[Tensor]:
    """Zeros for `Reverse.gradients`. dq and dk are sums, so they start in the real dtype."""
    if isinstance(source, Dense):
        return [torch.zeros_like(source.scores)]
    return [source.q.new_zeros(source.q.shape, dtype=real_dtype(source.dtype)) for _ in range(2)]


class Backend(ABC):
    @abstractmethod
    def describe(self) -> str:
        """A few words for `python -m semicrf_kernels`."""

    @abstractmethod
    def log_sweep(self, problem: Problem) -> Forward:
        """a[j] = logsumexp(alpha[j-1] + skip[j-1], alpha[i] + s(i, j));  alpha = a + gain."""

    @abstractmethod
    def max_sweep(self, problem: Problem, forward: bool) -> Tensor:
        """Viterbi from the last frame or, with `forward`, from the first.

        Returns int32 links: the other end of the best interval at each frame, or -1 for the skip.
        On a tie the skip wins, then the lowest frame.
        """

    @abstractmethod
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
        """All marginals P(i, j), summed per frame.

        With `seed` [tracks], also the source's gradients for the score gradients
        seed * (P(i, j) - [partner[j] == i]), i < j.
        """

    @abstractmethod
    def trace(self, problem: Problem, links: Tensor, start: Tensor, forward: bool) -> Tensor:
        """Which frames are met by following `links` from int32 `start` [tracks]."""
