"""The scores as every backend takes them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..common.checks import check_between, on_host, to_array
from ..common.dtypes import real_dtype
from ..common.system import send
from .inputs import Inputs, check_consistent, main_tensor


@dataclass(frozen=True, eq=False)
class Problem:
    """The fields of `Scores`. All but the spans are in the real dtype, with contiguous labels.

    Tables that were not given are zeros, but for the tail. `durations` is K, or T if that is less.
    The frames that a mask keeps have been closed up.
    """

    spans: Tensor | None
    emission: Tensor | None
    onset: Tensor | None
    offset: Tensor | None
    duration: Tensor | None
    transition: Tensor
    initial: Tensor
    final: Tensor
    tail: Tensor | None
    lengths: Tensor  # int32 [items], on the scores' device
    given_lengths: Tensor  # the same, on the host if that is where they were given
    # [items, frames]: the caller's number for each frame, the kept ones first. None if it is ours.
    order: Tensor | None
    transcripts: Tensor | None  # int32, on the host
    items: int
    frames: int
    durations: int
    labels: int
    backend: str | None  # the one that the user named
    # Whether transition[:, row, label] is for the step from label - rows + row, and no other is.
    is_banded: bool = False

    @classmethod
    def build(cls, inputs: Inputs, with_mask: bool = True) -> Problem:
        """Raises ValueError if the tensors do not fit each other, or a value is out of range.

        Without `with_mask`, it is for the caller to apply a mask.
        """
        check_consistent(inputs)
        main = main_tensor(inputs)
        items, frames, *_, labels = main.shape
        real = real_dtype(main.dtype)
        inputs = _with_usable_lengths(inputs)
        lengths, order = _kept_frames(inputs, with_mask)

        def term(values: Tensor | None) -> Tensor | None:
            return None if values is None else _prepared(_in_order(values, order), real)

        def table(values: Tensor | None, *shape: int) -> Tensor:
            if values is None:
                return main.new_zeros(labels, dtype=real).expand(items, *shape)
            return _prepared(values, real)

        spans = duration = None
        if inputs.duration is None:
            spans = _prepared(main[:, :, :frames], main.dtype)
            durations = spans.shape[2]
        else:
            durations = min(inputs.duration.shape[1], frames)
            duration = table(
                inputs.duration[:, :frames] if durations == frames else inputs.duration
            )
        return cls(
            spans=spans,
            emission=term(inputs.emission),
            onset=term(inputs.onset),
            offset=term(inputs.offset),
            duration=duration,
            transition=table(inputs.transition, labels, labels),
            initial=table(inputs.initial, labels),
            final=table(inputs.final, labels),
            tail=None if inputs.tail is None else table(inputs.tail),
            lengths=lengths if main.is_cpu else send(lengths, main.device),
            given_lengths=lengths,
            order=order,
            transcripts=_checked_transcripts(inputs.transcripts, labels),
            items=items,
            frames=frames,
            durations=durations,
            labels=labels,
            backend=inputs.backend,
        )

    @property
    def device(self) -> torch.device:
        return self.initial.device

    @property
    def real(self) -> torch.dtype:
        return self.initial.dtype

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of the spans if there are any, since only spans may have 16 bits."""
        return self.real if self.spans is None else self.spans.dtype

    @property
    def is_chain(self) -> bool:
        """Whether every segment is one frame."""
        return self.durations == 1 and self.tail is None

    def zeros(self, *rows: int, dtype: torch.dtype | None = None) -> Tensor:
        """[items, *rows, labels], in the real dtype by default."""
        return self.initial.new_zeros((self.items, *rows, self.labels), dtype=dtype)

    def inside(self) -> Tensor:
        """[items, frames]: false in the padding."""
        return torch.arange(self.frames, device=self.device) < self.lengths[:, None]

    def closed_up(self, values: Tensor) -> Tensor:
        """[items, frames, ...] from the caller's frame numbers to ours."""
        return _in_order(values, self.order)

    def spread_out(self, values: Tensor) -> Tensor:
        """The other way. The padding lands on the frames that the mask leaves out."""
        if self.order is None:
            return values
        spread = torch.empty_like(values, memory_format=torch.contiguous_format)
        spread[_item_column(self.order), self.order] = values
        return spread


def _item_column(order: Tensor) -> Tensor:
    return torch.arange(len(order), device=order.device)[:, None]


def _in_order(values: Tensor, order: Tensor | None) -> Tensor:
    return values if order is None else values[_item_column(order), order]


def _prepared(values: Tensor, dtype: torch.dtype) -> Tensor:
    if values.dtype != dtype:
        values = values.to(dtype)
    return values if values.stride(-1) == 1 else values.contiguous()


def _with_usable_lengths(inputs: Inputs) -> Inputs:
    """A length out of range raises ValueError on the host, and makes its item NaN on a device."""
    if inputs.lengths is None:
        return inputs
    main = main_tensor(inputs)
    frames = main.shape[1]
    if on_host(inputs.lengths):
        check_between("lengths", inputs.lengths, 0, frames, "item")
        return inputs
    is_wrong = (inputs.lengths < 0) | (inputs.lengths > frames)
    initial = main.new_zeros(main.shape[-1]) if inputs.initial is None else inputs.initial
    return inputs._replace(
        lengths=inputs.lengths.masked_fill(is_wrong, frames),
        initial=torch.where(is_wrong[:, None], torch.nan, initial),
    )


def _kept_frames(inputs: Inputs, with_mask: bool) -> tuple[Tensor, Tensor | None]:
    """The lengths, and the order of the frames."""
    main = main_tensor(inputs)
    items, frames = main.shape[:2]
    if inputs.lengths is not None:
        return inputs.lengths.to(torch.int32).contiguous(), None
    if inputs.mask is None or not with_mask:
        return torch.full((items,), frames, dtype=torch.int32, device=main.device), None
    if on_host(inputs.mask):
        mask = to_array(inputs.mask)
        lengths = torch.from_numpy(mask.sum(1, dtype=np.int32))
        if not (mask[:, 1:] > mask[:, :-1]).any():  # it leaves out only the ends
            return lengths, None
    else:
        lengths = inputs.mask.sum(1, dtype=torch.int32)
    order = (~inputs.mask).to(torch.uint8).argsort(dim=1, stable=True)
    return lengths, send(order, main.device)


def _checked_transcripts(transcripts: Tensor | None, labels: int) -> Tensor | None:
    if transcripts is None:
        return None
    codes = to_array(transcripts)
    is_label = codes >= 0
    faults = {
        f"a label out of range: C is {labels}": (codes >= 2 * labels).any(1),
        "a negative label before its end": (is_label[:, 1:] > is_label[:, :-1]).any(1),
    }
    for fault, is_faulty in faults.items():
        if is_faulty.any():
            raise ValueError(f"the transcript of item {is_faulty.argmax()} has {fault}")
    return torch.from_numpy(np.ascontiguousarray(codes.clip(min=-1), np.int32))
