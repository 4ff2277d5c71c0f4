"""A module that owns the tables of a `SegmentCRF`."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..common.checks import whole_number
from . import arguments
from .distribution import SegmentCRF
from .inputs import MAX_DURATIONS, MAX_LABELS
from .schemes import Allowed, allowed_by


class SegmentHead(nn.Module):
    """Turns a network's scores for each frame and label into a `SegmentCRF`.

    Args:
        labels: their number C, or their names.
        max_frames: K, the rows of the table of durations. With 1 it is a linear chain.
        scheme: "BIO", or "BIOES" (also spelt "BILOU"). It needs names such as "O" and "B-PER", and
            forbids the transitions and the first and last labels that the scheme forbids.
        repeats: whether a segment may follow one of its own label.
        tail: whether a segment may be longer than K, at a learned score for each further frame.

    Attributes:
        transition, initial, final: parameters, which start as zeros.
        duration, tail: likewise. A linear chain has no `duration`, and `tail` is None unless asked.
        names: the labels' names, or None.

    Raises:
        TypeError, ValueError: an argument is wrong, or a name does not fit the scheme.

    Example:
        >>> head = SegmentHead(["O", "B-PER", "I-PER"], scheme="BIO")
        >>> emission = torch.tensor([[[0.0, 1.0, 2.0], [0.0, 1.0, 2.0]]])  # [items, T, C]
        >>> head(emission).decode_labels()  # no entity starts with I-PER
        tensor([[1, 2]])
    """

    allowed_transition: Tensor | None
    allowed_initial: Tensor | None
    allowed_final: Tensor | None

    def __init__(
        self,
        labels: int | Sequence[str],
        max_frames: int = 1,
        *,
        scheme: str | None = None,
        repeats: bool = True,
        tail: bool = False,
    ) -> None:
        super().__init__()
        self.names = _checked_names(labels)
        count = whole_number("labels", labels if self.names is None else len(self.names), 1)
        self.max_frames = whole_number("max_frames", max_frames, 1)
        if count > MAX_LABELS or max_frames > MAX_DURATIONS:
            raise ValueError(
                f"C is {count} and K is {max_frames}; they may be up to {MAX_LABELS} and "
                f"{MAX_DURATIONS}"
            )
        self.scheme = scheme
        self.repeats = repeats
        self.transition = nn.Parameter(torch.zeros(count, count))
        self.initial = nn.Parameter(torch.zeros(count))
        self.final = nn.Parameter(torch.zeros(count))
        # In a linear chain, a duration would only repeat the bias of the emissions.
        is_chain = max_frames == 1 and not tail
        self.duration = None if is_chain else nn.Parameter(torch.zeros(max_frames, count))
        self.tail = nn.Parameter(torch.zeros(count)) if tail else None
        # In the state dict, so that a model which is built without values gets them by loading.
        for name, allowed in zip(Allowed._fields, self._constraints(), strict=True):
            self.register_buffer(f"allowed_{name}", allowed)

    def _constraints(self) -> Sequence[Tensor | None]:
        transition = initial = final = None
        if self.scheme is not None:
            if self.names is None:
                raise ValueError(f"the scheme {self.scheme} needs the labels' names, not a count")
            transition, initial, final = allowed_by(self.scheme, self.names)
        if not self.repeats:
            is_change = ~torch.eye(len(self.initial), dtype=torch.bool)
            transition = is_change if transition is None else transition & is_change
        return transition, initial, final

    def reset_parameters(self) -> None:
        """Also fills the constraints, as a module needs after `to_empty`."""
        for parameter in self.parameters():
            nn.init.zeros_(parameter)
        for name, allowed in zip(Allowed._fields, self._constraints(), strict=True):
            if allowed is not None:
                self.get_buffer(f"allowed_{name}").copy_(allowed)

    def forward(self, emission: Tensor, mask: Tensor | None = None) -> SegmentCRF:
        """For `emission` [..., T, C]. Frames on which `mask` [..., T] is false are left out."""
        inputs, leading = arguments.of_layer(
            emission,
            mask,
            transition=_constrained(self.transition, self.allowed_transition),
            initial=_constrained(self.initial, self.allowed_initial),
            final=_constrained(self.final, self.allowed_final),
            duration=_copied(self.duration),
            tail=_copied(self.tail),
        )
        return SegmentCRF(inputs, leading)

    def extra_repr(self) -> str:
        return (
            f"labels={len(self.initial)}, max_frames={self.max_frames}, scheme={self.scheme!r}, "
            f"repeats={self.repeats}, tail={self.tail is not None}"
        )


def _constrained(scores: Tensor, allowed: Tensor | None) -> Tensor:
    if allowed is None:
        return arguments.copied(scores)
    return torch.where(allowed, scores, -torch.inf)


def _copied(table: Tensor | None) -> Tensor | None:
    return None if table is None else arguments.copied(table)


def _checked_names(labels: int | Sequence[str]) -> tuple[str, ...] | None:
    if isinstance(labels, str) or not isinstance(labels, Sequence):
        return None
    if not all(isinstance(name, str) for name in labels):
        raise TypeError(f"labels must be a count or a list of names, not {labels!r}")
    if len(set(labels)) < len(labels):
        twice = next(name for name in labels if labels.count(name) > 1)
        raise ValueError(f"labels has the name {twice!r} twice")
    return tuple(labels)
