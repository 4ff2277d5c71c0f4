"""The semi-CRF as a distribution over sets of intervals."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from . import backends, bounds, inference, ops
from .bounds import PerTrack
from .intervals import IntervalLists, Intervals, flatten_lists
from .paths import path_score, skipped_steps
from .registration import values_are_hidden
from .scores import (
    MAX_FRAMES,
    Dense,
    Source,
    boundary_source,
    check_companion,
    dense_source,
    inner_product_source,
    real_dtype,
)
from .terms import Terms, flat_terms
from .torch_internals import register_named_tuple

MAX_RANKS = 2**16


class Marginals(NamedTuple):
    """Probabilities per frame; 0 in the padding."""

    onset: Tensor  # [..., T]: an interval longer than one frame starts here
    offset: Tensor  # [..., T]: one ends here
    single: Tensor  # [..., T]: [t, t] is chosen
    active: Tensor  # [..., T - 1]: the step from t to t + 1 is covered


register_named_tuple(Marginals, "semicrf_kernels.Marginals")


class SemiCRF:
    """A distribution over sets of non-overlapping closed intervals, one set per track.

    Make one with `from_inner_product`, `from_scores` or `from_boundaries`. `log_partition`,
    `score`, `log_prob` and `margin_loss` are differentiable, as are `marginals` and `entropy` on
    request. Results are float64 for float64 inputs and float32 otherwise.

    A track whose masks leave no set possible has a log Z and a `log_prob` of -inf, probabilities,
    entropy and gradients of 0, and no intervals.
    """

    def __init__(self, inputs: ops.Inputs, shape: torch.Size) -> None:
        self._inputs, self._like = inputs, ops.like(inputs)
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
        onset: Tensor | None = None,
        offset: Tensor | None = None,
        duration: Tensor | None = None,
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
            onset, offset: [..., T]. For i < j, score(i, j) gains onset[i] + offset[j].
            duration: [L] or [..., L]. For i < j, it gains duration[min(j - i, L - 1)] too.

        Raises:
            TypeError: a wrong type or dtype.
            ValueError: a wrong shape, device, length or option.
        """
        source = inner_product_source(q, k, diag, scale, length_scaling)
        shared = skip, Terms(onset, offset, duration), lengths, max_duration, backend
        return cls._build(source, q.shape[:-1], "q", q, *shared)

    @classmethod
    def from_scores(
        cls,
        scores: Tensor,
        skip: Tensor | None = None,
        *,
        lengths: PerTrack | None = None,
        max_duration: int | None = None,
        backend: str | None = None,
        onset: Tensor | None = None,
        offset: Tensor | None = None,
        duration: Tensor | None = None,
    ) -> SemiCRF:
        """From scores [..., onset, offset] of any strides; those with offset < onset are ignored.

        The other arguments, and the errors, are those of `from_inner_product`.
        """
        source = dense_source(scores)
        shared = skip, Terms(onset, offset, duration), lengths, max_duration, backend
        return cls._build(source, scores.shape[:-1], "scores", scores, *shared)

    @classmethod
    def from_boundaries(
        cls,
        onset: Tensor,
        offset: Tensor,
        diag: Tensor,
        skip: Tensor | None = None,
        *,
        duration: Tensor | None = None,
        lengths: PerTrack | None = None,
        max_duration: int | None = None,
        backend: str | None = None,
    ) -> SemiCRF:
        """score(i, j) = onset[i] + offset[j] + duration[j - i] for i < j, and diag[i] for i = j.

        The arguments, and the errors, are those of `from_inner_product`.
        """
        source = boundary_source(diag)
        for name, values in ("onset", onset), ("offset", offset):
            check_companion(name, values, diag.shape, "diag", diag)
        shared = skip, Terms(onset, offset, duration), lengths, max_duration, backend
        return cls._build(source, diag.shape, "diag", diag, *shared)

    @classmethod
    def _build(
        cls,
        source: Source,
        size: torch.Size,
        name: str,
        main: Tensor,
        skip: Tensor | None,
        terms: Terms,
        lengths: PerTrack | None,
        max_duration: int | None,
        backend: str | None,
    ) -> SemiCRF:
        """`size` is [..., T], and `main` the argument of that `name` which the others must fit."""
        shape, frames = size[:-1], size[-1]
        if skip is not None:
            check_companion("skip", skip, (*shape, frames - 1), name, main)
            skip = skip if skip.dim() == 2 else skip.reshape(math.prod(shape), frames - 1)
        terms = flat_terms(terms, size, name, main)
        if lengths is not None:
            lengths = bounds.per_track("lengths", lengths, shape, main.device)
            if bounds.on_host(lengths) and not values_are_hidden():
                bounds.check_between("lengths", lengths, 1, frames)
        if max_duration is not None:
            max_duration = min(_whole_number("max_duration", max_duration, 0), MAX_FRAMES)
        if backend is not None and backend not in backends.NAMES:
            raise ValueError(f"backend is {backend!r}; expected one of {backends.NAMES}")
        rest = skip, terms.onset, terms.offset, terms.duration, lengths, max_duration
        if isinstance(source, Dense):
            inputs = ops.Inputs(
                None, None, None, source.scores, *rest, None, "none", backend, False
            )
        else:
            options = source.scale, source.scaling, backend, False
            inputs = ops.Inputs(source.q, source.k, source.diag, None, *rest, *options)
        return cls(inputs, shape)

    def log_partition(self) -> Tensor:
        """log Z, [...]."""
        return self._shaped(ops.log_loss(*self._arguments(True), None)[0])

    def score(self, intervals: Intervals | IntervalLists) -> Tensor:
        """The unnormalised score of each track's intervals, [...].

        Raises:
            ValueError: the number of tracks differs, or an interval overlaps another, leaves its
                track or is longer than `max_duration`.
        """
        inputs = self._inputs
        path, lengths, faults = self._safe_path(self._path(intervals))
        score = path_score(ops.source(inputs), ops.terms(inputs), inputs.skip, lengths, path)
        return self._shaped(score.to(real_dtype(self._like.dtype)).masked_fill(faults, math.nan))

    def log_prob(self, intervals: Intervals | IntervalLists) -> Tensor:
        """`score(intervals) - log_partition()`, [...], but faster and more exact than that."""
        return -self._shaped(ops.log_loss(*self._arguments(True), self._path(intervals))[0])

    def margin_loss(
        self, intervals: Intervals | IntervalLists, *, false_positive: float, false_negative: float
    ) -> Tensor:
        """The logsumexp over sets of score plus cost, less the score of `intervals`, [...].

        Args:
            false_positive: a set's cost for each step that it covers and `intervals` do not.
            false_negative: its cost for each step the other way round.

        Raises:
            TypeError, ValueError: a cost is not a finite number of at least 0, or as in `score`.
        """
        for name, cost in ("false_positive", false_positive), ("false_negative", false_negative):
            if not isinstance(cost, numbers.Real) or isinstance(cost, bool):
                raise TypeError(f"{name} must be a number, not {type(cost).__name__}")
            if not 0 <= cost < math.inf:
                raise ValueError(f"{name} is {cost}; expected a finite number of at least 0")
        inputs, path = self._arguments(True), self._path(intervals)
        safe, lengths, _ = self._safe_path(path)
        uncovered = skipped_steps(safe, lengths, self._like.shape[:2])
        uncovered = uncovered.to(real_dtype(self._like.dtype))
        # To charge for covering a step is to pay for skipping it, but for a constant that the
        # target's own score then takes off again.
        costs = float(false_negative) * (1 - uncovered) - float(false_positive) * uncovered
        skip = costs if inputs.skip is None else inputs.skip + costs
        return self._shaped(ops.log_loss(*inputs._replace(skip=skip), path)[0])

    def decode(self, start: PerTrack | None = None) -> Intervals:
        """The most probable intervals. On a tie the skip wins, then the shortest interval.

        Args:
            start: the first frame to use, [...] or one integer for all tracks.

        Raises:
            ValueError: a start lies outside its track.
        """
        return self._viterbi(start, forward=False)

    def decoder(self) -> Callable[[PerTrack | None], Intervals]:
        """Passes over the scores now, and returns a `decode` that needs no further pass."""
        inputs = self._arguments(False)
        value, links = ops.viterbi(*inputs, None, False)[:2]

        def decode(start: PerTrack | None = None) -> Intervals:
            visited, singles = ops.trace(*inputs, value, links, self._starts(start), False)
            return self._collected(links, visited, singles, False)

        return decode

    def topk(self, k: int) -> tuple[Tensor, list[Intervals]]:
        """The k best sets of each track, best first: their scores [k, ...], and k `Intervals`.

        They are distinct, and the first is `decode()`'s. Past a track's last possible set, its
        score is -inf and it has no intervals. For scores with a gradient, call `score` on the sets.

        Raises:
            TypeError, ValueError: k is not a whole number from 1 to 65,536.
        """
        if (k := _whole_number("k", k, 1)) > MAX_RANKS:
            raise ValueError(f"k is {k}; expected at most {MAX_RANKS}")
        scores, links, visited, singles = ops.topk(*self._arguments(False), k)
        sets = [self._collected(links[:, n], visited[:, n], singles[:, n], False) for n in range(k)]
        return scores.T.reshape((k, *self._shape)), sets

    def marginals(self, differentiable: bool = False) -> Marginals:
        """The probabilities of onsets, offsets, single frames and covered steps."""
        return Marginals(*map(self._shaped, ops.marginals(*self._arguments(differentiable))[:4]))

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
        return ops.probability(*self._arguments(False), rows)[0]

    def entropy(self, differentiable: bool = False) -> Tensor:
        """The entropy in nats, [...]."""
        return self._shaped(ops.entropy(*self._arguments(differentiable))[0])

    def sample(self, generator: torch.Generator | None = None) -> Intervals:
        """An exact draw for each track, with random numbers from `generator`."""
        inputs = self._arguments(False)
        if self._like.shape[0] == 0:
            return Intervals.from_lists([], self._like.device)
        with backends.without_autocast(self._like.device):
            backend, problem = ops.prepare(inputs)
            rows = inference.sample(backend, problem, backend.log_sweep(problem), generator)
        return self._intervals(rows)

    def _arguments(self, differentiable: bool) -> ops.Inputs:
        """For one query. TF32 is settled here, and holds for that query's backward pass too."""
        inputs = self._inputs._replace(tf32=True) if backends.allows_tf32() else self._inputs
        if not differentiable:
            return ops.Inputs._make([x.detach() if isinstance(x, Tensor) else x for x in inputs])
        # torch would give a registered operator the tangent 0, without a word.
        tensors = [] if torch.compiler.is_compiling() else inputs
        if any(isinstance(x, Tensor) and unpack_dual(x).tangent is not None for x in tensors):
            raise NotImplementedError("SemiCRF has no forward-mode derivative; use backward")
        return inputs

    def _shaped(self, values: Tensor) -> Tensor:
        """With the leading dimensions in place of the tracks."""
        return values if len(self._shape) == 1 else values.reshape(self._shape + values.shape[1:])

    def _starts(self, start: PerTrack | None) -> Tensor | None:
        device = self._like.device
        return None if start is None else bounds.per_track("start", start, self._shape, device)

    def _viterbi(self, start: PerTrack | None, forward: bool) -> Intervals:
        _, links, visited, singles = ops.viterbi(
            *self._arguments(False), self._starts(start), forward
        )
        return self._collected(links, visited, singles, forward)

    def _collected(
        self, links: Tensor, visited: Tensor, singles: Tensor, forward: bool
    ) -> Intervals:
        return self._intervals(inference.collect(links, visited, singles, forward))

    def _intervals(self, rows: Tensor) -> Intervals:
        (tracks, frames), limit = self._like.shape[:2], self._inputs.max_duration
        extent = frames - 1, frames - 1 if limit is None else limit
        return Intervals._unchecked(rows.unbind(), tracks, extent)

    def _check_tracks(self, count: int) -> None:
        if count != math.prod(self._shape):
            raise ValueError(
                f"intervals are given for {count} tracks; expected {math.prod(self._shape)} "
                f"for leading dimensions {tuple(self._shape)}"
            )

    def _path(self, intervals: Intervals | IntervalLists) -> Tensor:
        """The rows, for an operator to check."""
        if not isinstance(intervals, Intervals):
            rows = torch.tensor(sorted(flatten_lists(intervals)), dtype=torch.long, device="cpu")
            self._check_tracks(len(intervals))
            return rows.reshape(-1, 3).T
        self._check_tracks(intervals.num_tracks)
        like, limit = self._like, self._inputs.max_duration
        path = torch.stack([intervals.track, intervals.onset, intervals.offset])
        if not bounds.on_host(path):
            if path.device != like.device:
                raise ValueError(f"intervals are on device {path.device}, scores on {like.device}")
            if not torch.compiler.is_compiling():
                last, longest = intervals._extent
                if last >= like.shape[1] or (limit is not None and longest > limit):
                    path = path.cpu()  # worth the wait, to name the interval
        return path

    def _safe_path(self, path: Tensor) -> tuple[Tensor, Tensor | None, Tensor]:
        """On the scores' device: rows that may index them, the lengths, and the faulty tracks."""
        like, lengths = ops.source(self._inputs).diag.detach(), self._inputs.lengths
        (faults,) = ops.path_faults(like, path, lengths, self._inputs.max_duration)
        path = path.to(like.device, non_blocking=True).clamp(min=0)
        path = torch.cat(
            [path[:1].clamp(max=like.shape[0] - 1), path[1:].clamp(max=like.shape[1] - 1)]
        )
        return path, None if lengths is None else lengths.to(like.device, non_blocking=True), faults


def _whole_number(name: str, value: object, least: int) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} is {value}; expected at least {least}")
    return int(value)
