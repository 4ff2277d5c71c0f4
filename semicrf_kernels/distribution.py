"""The semi-CRF as a distribution over sets of intervals."""

from __future__ import annotations

import math
import numbers
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from . import backends, bounds, inference, ops
from .bounds import PerTrack
from .intervals import IntervalLists, Intervals, check_each, check_range, flatten_lists
from .paths import path_score
from .scores import (
    MAX_FRAMES,
    Dense,
    Source,
    check_companion,
    dense_source,
    inner_product_source,
    real_dtype,
)


class Marginals(NamedTuple):
    """Probabilities per frame; 0 in the padding."""

    onset: Tensor  # [..., T]: an interval longer than one frame starts here
    offset: Tensor  # [..., T]: one ends here
    single: Tensor  # [..., T]: [t, t] is chosen
    active: Tensor  # [..., T - 1]: the step from t to t + 1 is covered


class SemiCRF:
    """A distribution over sets of non-overlapping closed intervals, one set per track.

    Make one with `from_inner_product` or `from_scores`. `log_partition`, `score` and `log_prob`
    are differentiable; the other queries carry no gradient. Results are float64 for float64
    inputs and float32 otherwise.
    """

    def __init__(self, inputs: ops.Inputs, shape: torch.Size) -> None:
        self._inputs = inputs
        self._shape = shape

    @classmethod
    def from_inner_product(
        cls,
        q: Tensor,
        k: Tensor,
        diag: Tensor,
        skip: Tensor | None = None,
        *,
        lengths: PerTrack | None = None,
        max_duration: int | None = None,
        scale: float | None = None,
        length_scaling: str = "linear",
        backend: str | None = None,
    ) -> SemiCRF:
        """score(i, j) = scale * f(j - i) * <q[i], k[j]> for i < j, and score(i, i) = diag[i].

        Args:
            q, k: [..., T, D], the onset and the offset vectors.
            diag: [..., T].
            skip: [..., T - 1], the score of leaving the step from t to t + 1 uncovered. Default 0.
            lengths: [...], each track's frames, 1 to T. Padding may hold anything.
            max_duration: the largest offset - onset.
            scale: 1 / sqrt(D) by default.
            length_scaling: f is "linear", "sqrt" or "none".
            backend: "cpu", "triton", "cuda" or "reference"; by default chosen for the device.

        Raises:
            TypeError: a wrong type or dtype.
            ValueError: a wrong shape, device, length or option.
        """
        source = inner_product_source(q, k, diag, scale, length_scaling)
        return cls._build(source, "q", q, skip, lengths, max_duration, backend)

    @classmethod
    def from_scores(
        cls,
        scores: Tensor,
        skip: Tensor | None = None,
        *,
        lengths: PerTrack | None = None,
        max_duration: int | None = None,
        backend: str | None = None,
    ) -> SemiCRF:
        """From scores [..., onset, offset] of any strides; those with offset < onset are ignored.

        The other arguments, and the errors, are those of `from_inner_product`.
        """
        source = dense_source(scores)
        return cls._build(source, "scores", scores, skip, lengths, max_duration, backend)

    @classmethod
    def _build(
        cls,
        source: Source,
        name: str,
        main: Tensor,
        skip: Tensor | None,
        lengths: PerTrack | None,
        max_duration: int | None,
        backend: str | None,
    ) -> SemiCRF:
        shape, frames = main.shape[:-2], main.shape[-2]
        if skip is not None:
            check_companion("skip", skip, (*shape, frames - 1), name, main)
            skip = skip.reshape(math.prod(shape), frames - 1)
        if lengths is not None:
            lengths = bounds.per_track("lengths", lengths, shape, main.device)
            if bounds.on_host(lengths) and not torch.compiler.is_compiling():
                bounds.check_between("lengths", lengths, 1, frames)
        if max_duration is not None:
            if not isinstance(max_duration, numbers.Integral) or isinstance(max_duration, bool):
                raise TypeError(f"max_duration must be an integer, not {max_duration!r}")
            if max_duration < 0:
                raise ValueError(f"max_duration is {max_duration}; expected at least 0")
            max_duration = min(int(max_duration), MAX_FRAMES)
        if backend is not None and backend not in backends.NAMES:
            raise ValueError(f"backend is {backend!r}; expected one of {backends.NAMES}")
        shared = skip, lengths, max_duration
        if isinstance(source, Dense):
            return cls(
                ops.Inputs(None, None, None, source.scores, *shared, None, "none", backend), shape
            )
        q, k, diag, scale, scaling = source
        return cls(ops.Inputs(q, k, diag, None, *shared, scale, scaling, backend), shape)

    def log_partition(self) -> Tensor:
        """log Z, [...]."""
        return self._loss(None).reshape(self._shape)

    def score(self, intervals: Intervals | IntervalLists) -> Tensor:
        """The unnormalised score of each track's intervals, [...].

        Raises:
            ValueError: the number of tracks differs, or an interval overlaps another, leaves its
                track or is longer than `max_duration`.
        """
        path, faults = self._path(intervals)
        source, lengths = self._inputs.source, self._inputs.lengths
        if lengths is None:
            lengths = torch.full_like(faults, source.diag.shape[1], dtype=torch.long)
        lengths = lengths.to(faults.device, non_blocking=True)
        score = path_score(source, self._inputs.skip, lengths, path).to(real_dtype(source.dtype))
        return score.masked_fill(faults, math.nan).reshape(self._shape)

    def log_prob(self, intervals: Intervals | IntervalLists) -> Tensor:
        """`score(intervals) - log_partition()`, [...], but faster and more exact than that."""
        path, faults = self._path(intervals)
        return (-self._loss(path)).masked_fill(faults, math.nan).reshape(self._shape)

    def decode(self, start: PerTrack | None = None) -> Intervals:
        """The most probable intervals. On a tie the skip wins, then the shortest interval.

        Args:
            start: the first frame to use, [...] or one integer for all tracks.

        Raises:
            ValueError: a start lies outside its track.
        """
        return self._viterbi(start, forward=False)

    def marginals(self) -> Marginals:
        """The probabilities of onsets, offsets, single frames and covered steps."""
        fields = ops.posterior(*self._detached(), "marginals", None)
        return Marginals(*(field.reshape(*self._shape, field.shape[1]) for field in fields))

    def interval_probability(self, intervals: Intervals | IntervalLists) -> Tensor:
        """The probability that each interval is chosen, flat and in the order given.

        Lists may hold candidates that overlap. One longer than `max_duration` has probability 0.

        Raises:
            ValueError: the number of tracks differs, or an interval leaves its track.
        """
        if isinstance(intervals, Intervals):
            self._check_tracks(intervals.num_tracks)
            rows = torch.stack([intervals.track, intervals.onset, intervals.offset])
        else:
            rows = torch.tensor(flatten_lists(intervals), dtype=torch.long).reshape(-1, 3).T
            self._check_tracks(len(intervals))
        diag, lengths = self._inputs.source.diag, self._inputs.lengths
        track, onset, offset = rows = rows.to(diag.device)
        check_each(track, onset, offset, diag.shape[0])
        limit = diag.shape[1] if lengths is None else lengths.to(diag.device)
        check_range(track, onset, offset, limit, None)
        return ops.posterior(*self._detached(), "probability", rows)[0]

    def entropy(self) -> Tensor:
        """The entropy in nats, [...]."""
        return ops.posterior(*self._detached(), "entropy", None)[0].reshape(self._shape)

    def sample(self, generator: torch.Generator | None = None) -> Intervals:
        """An exact draw for each track, with random numbers from `generator`."""
        inputs = self._detached()
        diag = inputs.source.diag
        if diag.shape[0] == 0:
            return Intervals.from_lists([], diag.device)
        with backends.without_autocast(diag.device):
            backend, problem = inputs.prepare()
            rows = inference.sample(backend, problem, backend.log_sweep(problem), generator)
        return Intervals._traced(rows, diag.shape[0])

    def _loss(self, path: Tensor | None) -> Tensor:
        # torch would give a registered operator the tangent 0, without a word.
        tensors = [] if torch.compiler.is_compiling() else self._inputs
        if any(isinstance(x, Tensor) and unpack_dual(x).tangent is not None for x in tensors):
            raise NotImplementedError("SemiCRF has no forward-mode derivative; use backward")
        return ops.log_loss(*self._inputs, path)[0]

    def _viterbi(self, start: PerTrack | None, forward: bool) -> Intervals:
        inputs = self._detached()
        diag = inputs.source.diag
        if start is not None:
            start = bounds.per_track("start", start, self._shape, diag.device)
        links, visited = ops.viterbi(*inputs, start, forward)
        rows = inference.collect(links, visited, diag > 0, forward)
        return Intervals._traced(rows, diag.shape[0])

    def _detached(self) -> ops.Inputs:
        return ops.Inputs._make(x.detach() if isinstance(x, Tensor) else x for x in self._inputs)

    def _check_tracks(self, count: int) -> None:
        if count != math.prod(self._shape):
            raise ValueError(
                f"intervals are given for {count} tracks; expected {math.prod(self._shape)} "
                f"for leading dimensions {tuple(self._shape)}"
            )

    def _path(self, intervals: Intervals | IntervalLists) -> tuple[Tensor, Tensor]:
        if not isinstance(intervals, Intervals):
            intervals = Intervals.from_lists(intervals)
        self._check_tracks(intervals.num_tracks)
        diag, limit = self._inputs.source.diag.detach(), self._inputs.max_duration
        path = torch.stack([intervals.track, intervals.onset, intervals.offset])
        if not bounds.on_host(path):
            if path.device != diag.device:
                raise ValueError(f"intervals are on device {path.device}, scores on {diag.device}")
            if not torch.compiler.is_compiling():
                last, longest = intervals._extent
                if last >= diag.shape[1] or (limit is not None and longest > limit):
                    path = path.cpu()  # worth the wait, to name the interval
        return ops.safe_path(path, self._inputs.lengths, limit, diag)
