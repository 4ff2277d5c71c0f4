"""The semi-CRF as a distribution over sets of intervals."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ..common.checks import PerTrack, frame_mask, per_track, whole_number
from ..common.container import Container, stack
from ..common.dtypes import real_dtype
from ..common.registration import refuse_tangents
from ..common.torch_internals import register_collation, register_named_tuple
from ..common.triton import allows_tf32
from . import arguments, first_release, ops, targets
from .inputs import TENSOR_FIELDS, Inputs, detached, main_tensor, source, terms
from .paths import path_score, skipped_steps
from .queries import inference
from .scores import ScoreSource
from .sets import IntervalLists, Intervals

MAX_RANKS = 2**16


class Marginals(NamedTuple):
    """Probabilities per frame; 0 in the padding.

    Example:
        >>> marginals = SemiCRF.from_scores(torch.zeros(2, 2)).marginals()
        >>> marginals.onset
        tensor([0.5000, 0.0000])
    """

    onset: Tensor  # [..., T]: an interval longer than one frame starts here
    offset: Tensor  # [..., T]: one ends here
    single: Tensor  # [..., T]: [t, t] is chosen
    active: Tensor  # [..., T - 1]: the step from t to t + 1 is covered


class SemiCRF(Container[Inputs]):
    """A distribution over sets of non-overlapping closed intervals, one set per track.

    Make one with `from_inner_product`, `from_scores`, `from_band` or `from_boundaries`.
    `log_partition`, `score`, `log_prob` and `margin_loss` are differentiable, as are `marginals`
    and `entropy` on request. Results are float64 for float64 inputs and float32 otherwise.

    A track whose masks leave no set possible has a log Z and a `log_prob` of -inf, probabilities,
    entropy and gradients of 0, and no intervals.

    It is a dataclass and a pytree, so a module may return it under DDP, FSDP or the compiler.

    Example:
        >>> scores = torch.full((1, 6, 6), -4.0)  # [track, onset, offset]
        >>> scores[0, 1, 4] = 4.0
        >>> crf = SemiCRF.from_scores(scores)
        >>> crf.decode().tolist()
        [[(1, 4)]]
        >>> loss = -crf.log_prob([[(1, 4)]]).sum()
    """

    _exported_name: ClassVar = "semicrf_kernels.distribution.SemiCRF"
    _input_type: ClassVar = Inputs
    _tensor_fields: ClassVar = TENSOR_FIELDS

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
            lengths: [...], each track's frames, 0 to T. Padding may hold anything.
            max_duration: the largest offset - onset.
            scale: 1 / sqrt(D) by default.
            length_scaling: f is "linear", "sqrt" or "none".
            backend: "cpu", "triton", "cuda" or "reference"; by default that of SEMICRF_BACKEND,
                or else the best for the device.
            onset, offset: [..., T]. For i < j, score(i, j) gains onset[i] + offset[j].
            duration: [L] or [..., L]. For i < j, it gains duration[min(j - i, L - 1)] too.

        Raises:
            TypeError: a wrong type or dtype.
            ValueError: a wrong shape, device, length or option.
        """
        main = arguments.inner_product(q, k, diag, scale, length_scaling)
        inputs = arguments.complete(
            main, skip, onset, offset, duration, lengths, max_duration, backend
        )
        return cls(inputs, main.size[:-1])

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
        main = arguments.dense(scores)
        inputs = arguments.complete(
            main, skip, onset, offset, duration, lengths, max_duration, backend
        )
        return cls(inputs, main.size[:-1])

    @classmethod
    def from_band(
        cls,
        band: Tensor,
        skip: Tensor | None = None,
        *,
        onset: Tensor | None = None,
        offset: Tensor | None = None,
        duration: Tensor | None = None,
        lengths: PerTrack | None = None,
        backend: str | None = None,
    ) -> SemiCRF:
        """From band [..., T, K], in which band[..., i, n] is score(i, i + n).

        Column 0 holds the single frames, and `max_duration` is K - 1. Entries that reach past a
        track's end are ignored. Time and memory are linear in T. The other arguments, and the
        errors, are those of `from_inner_product`.
        """
        main = arguments.band(band)
        inputs = arguments.complete(main, skip, onset, offset, duration, lengths, None, backend)
        return cls(inputs, main.size[:-1])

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
        main = arguments.boundaries(onset, offset, diag)
        inputs = arguments.complete(
            main, skip, onset, offset, duration, lengths, max_duration, backend
        )
        return cls(inputs, main.size[:-1])

    def log_partition(self) -> Tensor:
        """log Z, [...]."""
        log_z, *_ = ops.log_loss(*self._arguments(differentiable=True), None)
        return self._shaped(log_z)

    def score(self, intervals: Intervals | IntervalLists) -> Tensor:
        """The unnormalised score of each track's intervals, [...].

        Raises:
            ValueError: the number of tracks differs, or an interval overlaps another, leaves its
                track or is longer than `max_duration`.
        """
        return self._score(source(self.inputs), intervals)

    def log_prob(
        self, intervals: Intervals | IntervalLists, unknown: Tensor | None = None
    ) -> Tensor:
        """`score(intervals) - log_partition()`, [...], but faster, more exact and at most 0.

        Intervals that a mask forbids give -inf, with the finite gradient of that difference.

        Args:
            unknown: bool [..., T], the frames that have no labels. The result is then the log of
                the summed probability of all sets that hold `intervals`, and beside them only
                intervals that lie wholly within one run of unknown frames.

        Raises:
            TypeError, ValueError: as in `score`; `unknown` has a wrong dtype or shape; or an
                interval overlaps a run, other than by ending on its first frame or starting on
                its last.
        """
        inputs = self._arguments(differentiable=True)
        path = self._path(intervals)
        if unknown is None:
            loss, *_ = ops.log_loss(*inputs, path)
        else:
            main = main_tensor(inputs)
            size = self.shape + main.shape[1:2]
            unknown = frame_mask("unknown", unknown, size, main.device)
            loss, *_ = ops.partial_log_loss(*inputs, path, unknown)
        return -self._shaped(loss)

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
        false_positive = arguments.cost("false_positive", false_positive)
        false_negative = arguments.cost("false_negative", false_negative)
        inputs = self._arguments(differentiable=True)
        path = self._path(intervals)
        safe = targets.made_safe(path, inputs)
        uncovered = skipped_steps(safe.path, safe.lengths, main_tensor(inputs).shape[:2])
        uncovered = uncovered.to(real_dtype(main_tensor(inputs).dtype))
        # To charge for covering a step is to pay for skipping it, but for a constant that the
        # target's own score then takes off again.
        costs = false_negative * (1 - uncovered) - false_positive * uncovered
        skip = costs if inputs.skip is None else inputs.skip + costs
        loss, *_ = ops.log_loss(*inputs._replace(skip=skip), path)
        return self._shaped(loss)

    def decode(self, start: PerTrack | None = None) -> Intervals:
        """The most probable intervals. On a tie the skip wins, then the shortest interval.

        Args:
            start: the first frame to use, [...] or one integer for all tracks.

        Raises:
            ValueError: a start lies outside its track.
        """
        return self._viterbi(start, forward=False)

    def decoder(self) -> Callable[[PerTrack | None], Intervals]:
        """Passes over the scores now, and returns a `decode` that needs no further pass.

        Its results are those of the scores as they are now, whatever is later written over them.
        """
        inputs = self._arguments(differentiable=False)
        if inputs.lengths is not None:
            inputs = inputs._replace(lengths=inputs.lengths.clone())
        value, links, _, singles = ops.viterbi(*inputs, None, False)

        def decode(start: PerTrack | None = None) -> Intervals:
            visited, _ = ops.trace(*inputs, value, links, self._starts(start), False)
            return self._collected(links, visited, singles, forward=False)

        return decode

    def topk(self, k: int) -> tuple[Tensor, list[Intervals]]:
        """The k best sets of each track, best first: their scores [k, ...], and k `Intervals`.

        They are distinct, and the first is `decode()`'s. Past a track's last possible set, its
        score is -inf and it has no intervals. For scores with a gradient, call `score` on the sets.

        Raises:
            TypeError, ValueError: k is not a whole number from 1 to 65,536.
        """
        k = whole_number("k", k, 1)
        if k > MAX_RANKS:
            raise ValueError(f"k is {k}; expected at most {MAX_RANKS}")
        scores, links, visited, singles = ops.topk(*self._arguments(differentiable=False), k)
        sets = [self._collected(links[:, n], visited[:, n], singles[:, n], False) for n in range(k)]
        return scores.T.reshape((k, *self.shape)), sets

    def marginals(self, differentiable: bool = False) -> Marginals:
        """The probabilities of onsets, offsets, single frames and covered steps."""
        onset, offset, single, active, *_ = ops.marginals(*self._arguments(differentiable))
        return Marginals(*map(self._shaped, (onset, offset, single, active)))

    def interval_probability(self, intervals: Intervals | IntervalLists) -> Tensor:
        """The probability that each interval is chosen, flat and in the order given.

        Lists may hold candidates that overlap. One longer than `max_duration` has probability 0.

        Raises:
            ValueError: the number of tracks differs, or an interval leaves its track.
        """
        candidates = targets.candidates(intervals, self.shape)
        (probability,) = ops.probability(*self._arguments(differentiable=False), candidates)
        return probability

    def entropy(self, differentiable: bool = False) -> Tensor:
        """The entropy in nats, [...]."""
        nats, *_ = ops.entropy(*self._arguments(differentiable))
        return self._shaped(nats)

    def sample(self, generator: torch.Generator | None = None) -> Intervals:
        """An exact draw for each track, with random numbers from `generator`."""
        inputs = self._arguments(differentiable=False)
        if torch.compiler.is_exporting():
            seed = torch.randint(2**62, (), generator=generator)
            links, visited, singles = ops.sample(*inputs, seed)
        else:
            links, visited, singles = ops.draw(inputs, generator)
        return self._collected(links, visited, singles, forward=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "version" in state:
            super().__setstate__(state)
            return
        # The first two releases pickled their attributes as they were.
        self.inputs = state["_inputs"]
        self.shape = state["_shape"]
        if first_release.has_first_layout(self.inputs):
            self.inputs = first_release.upgrade(self.inputs)

    def _arguments(self, differentiable: bool) -> Inputs:
        """For one query. TF32 is settled here, and holds for that query's backward pass too."""
        inputs = self.inputs._replace(tf32=True) if allows_tf32() else self.inputs
        if not differentiable:
            return detached(inputs)
        refuse_tangents("SemiCRF", inputs)
        return inputs

    def _path(self, intervals: Intervals | IntervalLists) -> Tensor:
        return targets.path(intervals, self.inputs, self.shape)

    def _score(self, scores: ScoreSource, intervals: Intervals | IntervalLists) -> Tensor:
        inputs = self.inputs
        path, lengths, faults = targets.made_safe(self._path(intervals), inputs)
        score = path_score(scores, terms(inputs), inputs.skip, lengths, path)
        score = score.to(real_dtype(scores.dtype))
        return self._shaped(score.masked_fill(faults, math.nan))

    def _starts(self, start: PerTrack | None) -> Tensor | None:
        if start is None:
            return None
        return per_track("start", start, self.shape, main_tensor(self.inputs).device)

    def _viterbi(self, start: PerTrack | None, forward: bool) -> Intervals:
        inputs = self._arguments(differentiable=False)
        _, links, visited, singles = ops.viterbi(*inputs, self._starts(start), forward)
        return self._collected(links, visited, singles, forward)

    def _collected(
        self, links: Tensor, visited: Tensor, singles: Tensor, forward: bool
    ) -> Intervals:
        if links.device.type != "mps":
            return self._intervals(inference.collect(links, visited, singles, forward))
        # Apple's GPUs compile and keep a graph for every number of intervals.
        rows = inference.collect(links.cpu(), visited.cpu(), singles.cpu(), forward)
        return self._intervals(rows.to(links.device))

    def _intervals(self, rows: Tensor) -> Intervals:
        tracks, frames = main_tensor(self.inputs).shape[:2]
        limit = self.inputs.max_duration
        longest = frames - 1 if limit is None else limit
        return Intervals._unchecked(rows.unbind(), tracks, extent=(frames - 1, longest))


register_named_tuple(Marginals, "semicrf_kernels.Marginals")
register_collation(SemiCRF, stack)
torch.serialization.add_safe_globals([Marginals, SemiCRF])
