"""The scores as every backend takes them."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..common.checks import check_between
from ..common.dtypes import real_dtype
from ..common.system import send
from .inputs import Inputs, check_consistent, main_tensor


@dataclass(frozen=True)
class Problem:
    """The fields of `Scores`. All but the spans are in the real dtype, with contiguous labels.

    Tables that were not given are zeros. `durations` is K, or T if that is less.
    """

    spans: Tensor | None
    emission: Tensor | None
    onset: Tensor | None
    offset: Tensor | None
    duration: Tensor | None
    transition: Tensor
    initial: Tensor
    final: Tensor
    lengths: Tensor  # int32 [items], on the scores' device
    host_lengths: Tensor
    frames: int
    durations: int
    backend: str | None  # the one that the user named

    @classmethod
    def build(cls, inputs: Inputs) -> Problem:
        """Raises ValueError if the tensors do not fit each other, or a length is out of range."""
        check_consistent(inputs)
        main = main_tensor(inputs)
        items = len(main)
        frames = main.shape[1]
        labels = main.shape[-1]
        real = real_dtype(main.dtype)

        def term(values: Tensor | None) -> Tensor | None:
            return None if values is None else _with_contiguous_labels(values.to(real))

        def table(values: Tensor | None, *shape: int) -> Tensor:
            if values is None:
                return main.new_zeros(labels, dtype=real).expand(items, *shape)
            return _with_contiguous_labels(values.to(real))

        if inputs.lengths is None:
            lengths = torch.full((items,), frames, dtype=torch.int32, device="cpu")
        else:
            check_between("lengths", inputs.lengths, 0, frames, "item")
            lengths = inputs.lengths.to("cpu", torch.int32).contiguous()
        spans = duration = None
        if inputs.duration is None:
            spans = _with_contiguous_labels(main[:, :, :frames])
            durations = spans.shape[2]
        else:
            duration = table(inputs.duration[:, :frames])
            durations = duration.shape[1]
        return cls(
            spans=spans,
            emission=term(inputs.emission),
            onset=term(inputs.onset),
            offset=term(inputs.offset),
            duration=duration,
            transition=table(inputs.transition, labels, labels),
            initial=table(inputs.initial, labels),
            final=table(inputs.final, labels),
            lengths=send(lengths, main.device),
            host_lengths=lengths,
            frames=frames,
            durations=durations,
            backend=inputs.backend,
        )

    @property
    def items(self) -> int:
        return len(self.initial)

    @property
    def labels(self) -> int:
        return self.initial.shape[1]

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

    def zeros(self, *rows: int, dtype: torch.dtype | None = None) -> Tensor:
        """[items, *rows, labels], in the real dtype by default."""
        return self.initial.new_zeros((self.items, *rows, self.labels), dtype=dtype)


def _with_contiguous_labels(values: Tensor) -> Tensor:
    return values if values.stride(-1) == 1 else values.contiguous()
