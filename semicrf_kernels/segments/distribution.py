"""The semi-CRF as a distribution over labelled segments that tile a sequence."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ..common.checks import PerTrack, whole_number
from ..common.container import Container, stack
from ..common.counts import check_count, checked_rows
from ..common.dtypes import wide_dtype
from ..common.registration import refuse_tangents
from ..common.torch_internals import register_collation, register_named_tuple
from . import alignment, arguments, ops, tagging
from .alignment import Alignment, Transcripts
from .inputs import TENSOR_FIELDS, Inputs, main_tensor
from .sets import SegmentLists, Segments, rows_of_lists
from .targets import rows_of_ends

_MAX_RANKS = 2**16


class SegmentMarginals(NamedTuple):
    """Probabilities for each frame and label, [..., T, C]; 0 in the padding.

    Example:
        >>> crf = SegmentCRF.from_frames(torch.zeros(3, 2), duration=torch.zeros(3, 2))
        >>> crf.marginals().label[0]
        tensor([0.5000, 0.5000])
    """

    label: Tensor  # the frame lies in a segment of this label
    onset: Tensor  # a segment of this label starts here


class SegmentCRF(Container[Inputs]):
    """A distribution over the ways to tile T frames with segments of up to K frames and C labels.

    Segments `(onset, offset, label)` are closed, and a label may follow itself. A tiling scores the
    sum of its segments' scores, of `transition[previous, next]` between them, and of `initial` and
    `final` for its first and its last label. Any score may be -inf, to forbid what it scores.

    Make one with `from_frames` or `from_spans`, or with a `SegmentHead`. `log_partition`, `score`,
    `log_prob` and `label_log_prob` are differentiable, and `marginals` and `entropy` can be.
    Results are float64 for float64 inputs and float32 otherwise.

    An item whose masks leave no tiling possible has a log Z and a `log_prob` of -inf,
    probabilities, entropy and gradients of 0, and no segments.

    It is a dataclass and a pytree, so a module may return it under DDP, FSDP or the compiler.

    Example:
        >>> emission = torch.tensor([[[2.0, 0.0], [2.0, 0.0], [0.0, 2.0]]])  # [items, T, C]
        >>> duration = torch.full((3, 2), -1.0)  # [K, C]
        >>> SegmentCRF.from_frames(emission, duration=duration).decode().tolist()
        [[(0, 1, 0), (2, 2, 1)]]
    """

    _exported_name: ClassVar = "semicrf_kernels.segments.distribution.SegmentCRF"
    _input_type: ClassVar = Inputs
    _tensor_fields: ClassVar = TENSOR_FIELDS

    @classmethod
    def from_frames(
        cls,
        emission: Tensor,
        transition: Tensor | None = None,
        *,
        duration: Tensor,
        onset: Tensor | None = None,
        offset: Tensor | None = None,
        initial: Tensor | None = None,
        final: Tensor | None = None,
        tail: Tensor | None = None,
        lengths: PerTrack | None = None,
        mask: Tensor | None = None,
        backend: str | None = None,
    ) -> SegmentCRF:
        """A segment scores the sum of its frames' emissions, its duration, and its two ends.

        Args:
            emission: [..., T, C].
            transition: [C, C] or [..., C, C], as [previous, next]. Default 0.
            duration: [K, C] or [..., K, C]. Row n is for segments of n + 1 frames.
            onset, offset: [..., T, C], for a segment's first and its last frame. Default 0.
            initial, final: [C] or [..., C]. Default 0.
            tail: [C] or [..., C]. With it a segment may have any length, and each frame past the
                K-th adds tail[label] to duration[K - 1, label].
            lengths: [...], each item's frames, 0 to T. Padding may hold anything.
            mask: bool [..., T], in the place of `lengths`. Frames where it is false are left out,
                and the others close up. Segments and results keep the caller's frame numbers.
            backend: "cpu", "triton" or "reference"; by default that of SEMICRF_BACKEND, or else
                the best for the device.

        Raises:
            TypeError: a wrong type or dtype.
            ValueError: a wrong shape, device, length or backend, or T over 2**24, K over 65,536 or
                C over 4,096.
        """
        inputs, main = arguments.frames(emission, duration, onset, offset, tail, mask)
        inputs = arguments.complete(inputs, main, transition, initial, final, lengths, backend)
        return cls(inputs, main.leading)

    @classmethod
    def from_spans(
        cls,
        scores: Tensor,
        transition: Tensor | None = None,
        *,
        initial: Tensor | None = None,
        final: Tensor | None = None,
        lengths: PerTrack | None = None,
        backend: str | None = None,
    ) -> SegmentCRF:
        """From scores [..., T, K, C], in which scores[..., i, n, c] is that of (i, i + n, c).

        Entries that reach past an item's end are ignored. The other arguments, and the errors, are
        those of `from_frames`.
        """
        inputs, main = arguments.spans(scores)
        inputs = arguments.complete(inputs, main, transition, initial, final, lengths, backend)
        return cls(inputs, main.leading)

    def log_partition(self) -> Tensor:
        """log Z, [...]."""
        return self._loss(None, None, normalised=True)

    def score(self, segments: Segments | SegmentLists) -> Tensor:
        """The unnormalised score of each item's segments, [...].

        Raises:
            ValueError: the number of items differs, or a segment leaves a gap, overlaps another,
                leaves its item, is longer than K without a tail, or has a label out of range.
        """
        return -self._loss(self._rows(segments), None, normalised=False)

    def log_prob(self, segments: Segments | SegmentLists) -> Tensor:
        """`score(segments) - log_partition()`, [...], but faster, more exact and at most 0.

        Segments that a mask forbids give -inf, with the finite gradient of that difference.

        Raises:
            ValueError: as in `score`.
        """
        return -self._loss(self._rows(segments), None, normalised=True)

    def label_log_prob(self, labels: Tensor) -> Tensor:
        """The log of the summed probability of all tilings that give the frames these labels.

        Args:
            labels: integers [..., T]. A negative label is unknown, and is summed out. Those of the
                padding and of masked frames are ignored.

        Raises:
            TypeError, ValueError: a wrong dtype or shape, or a label of C or more. On a GPU such a
                label gives -inf instead, since a check would wait for the device.
        """
        flat = arguments.frame_labels(labels, self.shape, main_tensor(self.inputs))
        quickly = tagging.log_prob(self._arguments(differentiable=True), flat)
        return (
            -self._loss(None, flat, normalised=True) if quickly is None else self._shaped(quickly)
        )

    def marginals(self, differentiable: bool = False) -> SegmentMarginals:
        """The probabilities of each frame's label, and of onsets."""
        label, onset = ops.marginals(*self._arguments(differentiable))
        return SegmentMarginals(self._shaped(label), self._shaped(onset))

    def entropy(self, differentiable: bool = False) -> Tensor:
        """The entropy in nats, [...]."""
        nats, _ = ops.entropy(*self._arguments(differentiable))
        return self._shaped(nats)

    def segment_probability(self, segments: Segments | SegmentLists) -> Tensor:
        """The probability that a tiling has each segment, flat and in the order given.

        Lists may hold candidates that overlap or leave gaps. One that is too long gets 0.

        Raises:
            ValueError: the number of items differs, or a segment leaves its item or its labels.
        """
        candidates = self._rows(segments, sort=False)
        (probability,) = ops.probability(*self._arguments(differentiable=False), candidates)
        return probability

    def given(self, transcripts: Transcripts, optional: int | None = None) -> Alignment:
        """The tilings whose segments have just these labels, in this order.

        The loss of a transcript is `crf.log_partition() - crf.given(transcripts).log_partition()`.

        Args:
            transcripts: one list of labels for each item, or integers [..., N] whose padding is
                negative. They are read on the host.
            optional: a label, such as silence, that may be left out wherever it stands.

        Raises:
            TypeError, ValueError: the number of items differs, a label is out of range, or T times
                the longest transcript's length is 2**31 or more.
        """
        _, frames, *_, labels = main_tensor(self.inputs).shape
        codes = alignment.encoded(transcripts, optional, self.shape, frames, labels)
        return Alignment(SegmentCRF(self.inputs._replace(transcripts=codes), self.shape))

    def decode(self) -> Segments:
        """The most probable segments.

        Ties are settled from the end: the lowest label wins, and then the shortest segment.
        """
        return self._chosen(None)

    def decode_labels(self) -> Tensor:
        """Each frame's label in `decode()`, int64 [..., T].

        It is -1 in the padding, on masked frames, and in an item with no possible tiling.
        """
        labels = tagging.best_labels(self.inputs)
        if labels is None:
            (labels,) = ops.best_labels(*self._arguments(differentiable=False))
        return self._shaped(labels)

    def topk(self, k: int) -> tuple[Tensor, list[Segments]]:
        """The k best tilings of each item, best first: their scores [k, ...], and k `Segments`.

        They are distinct, and the first is `decode()`'s. Past an item's last possible tiling, its
        score is -inf and it has no segments. For scores with a gradient, call `score` on them.

        Raises:
            TypeError, ValueError: k is not a whole number from 1 to 65,536.
        """
        k = whole_number("k", k, 1)
        if k > _MAX_RANKS:
            raise ValueError(f"k is {k}; expected at most {_MAX_RANKS}")
        scores, ends = ops.topk(*self._arguments(differentiable=False), k)
        return scores.T.reshape((k, *self.shape)), [self._segments(ends[:, n]) for n in range(k)]

    def sample(self, generator: torch.Generator | None = None) -> Segments:
        """An exact draw for each item, with random numbers from `generator`."""
        main = main_tensor(self.inputs)
        device = main.device if generator is None else generator.device
        size = *main.shape[:2], 2
        # With a dynamic size, torch.rand takes no generator argument, not even None.
        options: dict[str, Any] = {} if generator is None else {"generator": generator}
        uniform = torch.rand(size, device=device, dtype=wide_dtype(device), **options)
        return self._chosen(uniform)

    def _loss(self, tiling: Tensor | None, labels: Tensor | None, normalised: bool) -> Tensor:
        loss, *_ = ops.loss(*self._arguments(differentiable=True), tiling, labels, normalised)
        return self._shaped(loss)

    def _arguments(self, differentiable: bool) -> Inputs:
        if differentiable:
            refuse_tangents("SegmentCRF", self.inputs)
            return self.inputs
        return Inputs._make([x.detach() if isinstance(x, Tensor) else x for x in self.inputs])

    def _rows(self, segments: Segments | SegmentLists, sort: bool = True) -> Tensor:
        if isinstance(segments, Segments):
            return checked_rows(segments, self.shape, "segments", "items")
        rows, count = rows_of_lists(segments, self.shape, sort)
        check_count(count, self.shape, "segments", "items")
        return rows

    def _chosen(self, uniform: Tensor | None) -> Segments:
        (ends,) = ops.choose(*self._arguments(differentiable=False), uniform)
        return self._segments(ends)

    def _segments(self, ends: Tensor) -> Segments:
        columns = rows_of_ends(ends, main_tensor(self.inputs).shape[-1])
        return Segments._unchecked(columns, ends.shape[0])


register_named_tuple(SegmentMarginals, "semicrf_kernels.SegmentMarginals")
register_collation(SegmentCRF, stack)
torch.serialization.add_safe_globals([SegmentMarginals, SegmentCRF])
