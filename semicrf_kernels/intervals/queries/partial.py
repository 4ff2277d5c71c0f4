"""The loss of labels that leave some frames unknown, and its gradients, for every backend.

A run is a longest stretch of unknown frames. No interval may cross its ends, so the sets that agree
with the labels are those with any set of intervals in each run:

    -log p = log Z - score of the labels outside the runs - the sum of the runs' own log Z

Runs of similar length are copied into a problem of their own, with a track for each run.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..backends import Backend, Forward, Problem, Reverse
from ..paths import SKIPS, path_score
from ..scores import Band, Dense, ScoreSource, Terms

_SHORTEST_BATCH = 8  # frames; shorter runs share one batch


@dataclass(frozen=True)
class _Runs:
    """A batch of runs, padded to the longest. Its tensors are on the scores' device."""

    track: Tensor  # [runs, 1]
    frame: Tensor  # [runs, longest]; the padding repeats a run's last frame
    lengths: Tensor  # int32 [runs]

    def problem(self, whole: Problem) -> Problem:
        longest = self.frame.shape[1]
        diag = whole.diag[self.track, self.frame]
        skip = None
        if whole.skip is not None:
            skip = whole.steps[self.track, self.frame[:, :-1]]
        onset, offset, duration = whole.terms
        terms = Terms(
            onset=None if onset is None else onset[self.track, self.frame],
            offset=None if offset is None else offset[self.track, self.frame],
            duration=None if duration is None else duration[self.track[:, 0], :longest],
        )
        band = min(whole.band, longest - 1)
        source = self._source(whole.source, diag)
        return Problem(source, diag, skip, terms, self.lengths, band, whole.tf32)

    def _source(self, source: ScoreSource, diag: Tensor) -> ScoreSource:
        if isinstance(source, Band):
            columns = self.frame.shape[1]
            return Band(source.scores[:, :, :columns][self.track, self.frame].contiguous())
        if isinstance(source, Dense):
            return Dense(source.scores[self._square()])
        q = source.q[self.track, self.frame]
        k = source.k[self.track, self.frame]
        return replace(source, q=q, k=k, diag=diag)

    def _square(self) -> tuple[Tensor, Tensor, Tensor]:
        """Indices of [runs, onset, offset] in dense scores."""
        return self.track[:, :, None], self.frame[:, :, None], self.frame[:, None, :]

    def add_gradients(self, source: ScoreSource, total: Reverse, own: Reverse) -> None:
        """Adds the gradients of this batch's problem to those of the whole one."""
        run, place = self._inside()
        rows = self.track[run, 0], self.frame[run, place]
        by_frame = [
            (total.single, own.single),
            (total.onset, own.onset),
            (total.offset, own.offset),
        ]
        if isinstance(source, Band):
            by_frame.append((total.factors[0][:, :, : own.factors[0].shape[2]], own.factors[0]))
        elif isinstance(source, Dense):
            total.factors[0].index_put_(self._square(), own.factors[0], accumulate=True)
        else:
            by_frame += zip(total.factors, own.factors, strict=True)
        for sums, values in by_frame:
            if sums is not None and values is not None:
                sums[rows] += values[run, place]
        if total.step is not None and own.step is not None:
            run, place = self._inside(shorter=1)
            total.step[self.track[run, 0], self.frame[run, place]] += own.step[run, place]
        if total.duration is not None and own.duration is not None:
            entries = own.duration.shape[1]
            total.duration[:, :entries].index_add_(0, self.track[:, 0], own.duration)

    def _inside(self, shorter: int = 0) -> tuple[Tensor, ...]:
        """The (run, place) of all that is no padding."""
        place = torch.arange(self.frame.shape[1], device=self.frame.device)
        return (place < self.lengths[:, None] - shorter).nonzero().unbind(1)


def _batches(unknown: Tensor, device: torch.device) -> Iterator[_Runs]:
    """The runs of `unknown`, in batches whose lengths are within a factor of two."""
    edges = torch.nn.functional.pad(unknown.to(torch.int8), (1, 1)).diff()
    track, first = (edges == 1).nonzero().unbind(1)
    _, end = (edges == -1).nonzero().unbind(1)
    lengths = end - first
    size_class = lengths.clamp(min=_SHORTEST_BATCH).double().log2().ceil()
    for size in size_class.unique():
        chosen = size_class == size
        place = torch.arange(int(lengths[chosen].max()), device=unknown.device)
        frame = torch.minimum(first[chosen, None] + place, end[chosen, None] - 1)
        own = track[chosen, None], frame, lengths[chosen].int()
        yield _Runs(*(values.to(device) for values in own))


def log_loss(backend: Backend, problem: Problem, path: Tensor, unknown: Tensor) -> Forward:
    """As `Backend.log_sweep`. `unknown` is on the host, false in the padding, and fits `path`."""
    device = problem.diag.device
    forward = backend.log_sweep(problem, path)
    # The labels do not skip a step within a run: they say nothing of it.
    is_open = (unknown[:, :-1] & unknown[:, 1:]).to(device)
    assert forward.targets is not None
    forward.targets[:, :-1] -= is_open * SKIPS
    skip = None if problem.skip is None else problem.skip.masked_fill(is_open, 0)
    source = backend.as_multiplied(problem).source
    agreeing = path_score(source, problem.terms, skip, problem.lengths, path)
    for runs in _batches(unknown, device):
        own = runs.problem(problem)
        agreeing.index_add_(0, runs.track[:, 0], own.log_partition(backend.log_sweep(own).alpha))
    log_z = problem.log_partition(forward.alpha)
    loss = torch.where(log_z == -math.inf, math.inf, log_z - agreeing).clamp(min=0)
    return forward._replace(loss=loss.to(problem.diag.dtype))


def reverse_sweep(
    backend: Backend, problem: Problem, forward: Forward, unknown: Tensor, grad_output: Tensor
) -> Reverse:
    """The gradients of grad_output * loss, for a `forward` from `log_loss`."""
    total = backend.reverse_sweep(problem, forward, grad_output)
    is_impossible = problem.log_partition(forward.alpha) == -math.inf
    of_runs = -grad_output.masked_fill(is_impossible, 0)
    for runs in _batches(unknown, problem.diag.device):
        own = runs.problem(problem)
        reverse = backend.reverse_sweep(own, backend.log_sweep(own), of_runs[runs.track[:, 0]])
        runs.add_gradients(problem.source, total, reverse)
    return total
