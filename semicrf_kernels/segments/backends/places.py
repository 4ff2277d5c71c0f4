"""An alignment as an ordinary problem, whose labels are the places of the transcripts.

Of a run of optional places, a tiling takes the last few, so that it counts once. A place therefore
follows the one before it, or the last one that is required. Those steps make a narrow band.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...common.system import send
from ..problem import Problem


class Places:
    def __init__(self, original: Problem) -> None:
        codes = original.transcripts
        assert codes is not None
        codes = codes.long()
        place = torch.arange(codes.shape[1], device="cpu")
        is_place = codes >= 0
        is_required = is_place & (codes % 2 == 0)
        latest_required = torch.where(is_required, place, -1).cummax(1).values
        anchor = pad(latest_required, (1, 0), value=-1)[:, :-1]
        gaps = torch.where(is_place & (anchor >= 0), place - anchor, 1)
        band = int(gaps.max()) if gaps.numel() else 1
        source = place - torch.arange(band, 0, -1, device="cpu")[:, None]  # [band, places]
        is_step = (source == place - 1) | (source == anchor[:, None])
        is_step &= (source >= 0) & is_place[:, None]
        is_last = place == is_place.sum(1, keepdim=True) - 1
        may_end = is_last | (place == latest_required[:, -1:])
        may_start = is_place & (anchor < 0)

        device = original.device
        self._original = original
        self._label = send(codes.clamp(min=0) // 2, device)
        item = torch.arange(original.items, device=device)[:, None, None]
        previous = self._label[:, send(source.clamp(min=0), device)]
        self._steps = item, previous, self._label[:, None]
        self.has_too_few_frames = send(is_required.sum(1), device) > original.lengths

        def allowing(is_allowed: Tensor, scores: Tensor) -> Tensor:
            return scores.masked_fill(~send(is_allowed, device), -torch.inf)

        gathered = {
            name: self._by_place(scores)
            for name in ("spans", "emission", "onset", "offset", "duration", "tail")
            if (scores := getattr(original, name)) is not None
        }
        self.problem = replace(
            original,
            **gathered,  # type: ignore[arg-type]
            transition=allowing(is_step, original.transition[self._steps]),
            initial=allowing(may_start, self._by_place(original.initial)),
            final=allowing(may_end, self._by_place(original.final)),
            transcripts=None,
            labels=len(place),
            is_banded=True,
        )

    def _labels_like(self, values: Tensor) -> Tensor:
        """Each place's label, along the last axis of such values."""
        items, places = self._label.shape
        middle = [1] * (values.dim() - 2)
        return self._label.view(items, *middle, places).expand(*values.shape[:-1], places)

    def _by_place(self, scores: Tensor) -> Tensor:
        return scores.gather(-1, self._labels_like(scores)).to(self._original.real)

    def by_label(self, name: str, counts: Tensor) -> Tensor:
        """Adds up the counts of one score over the places."""
        labels = self._original.labels
        if name == "transition":
            totals = self._original.zeros(labels, dtype=counts.dtype)
            return totals.index_put_(self._steps, counts, accumulate=True)
        totals = counts.new_zeros((*counts.shape[:-1], labels))
        return totals.scatter_add_(-1, self._labels_like(counts), counts)

    def ends_by_label(self, ends: Tensor) -> Tensor:
        places = self._label.shape[1]
        code = ends.clamp(min=0).long()
        code = code // places * self._original.labels + self._label.gather(1, code % places)
        return torch.where(ends < 0, -1, code).int()
