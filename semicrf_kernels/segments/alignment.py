"""The tilings whose labels are those of a transcript."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..common.checks import is_outside, require_integers, whole_number
from ..common.counts import check_count
from .inputs import MAX_CELLS
from .sets import Segments

if TYPE_CHECKING:
    from .distribution import SegmentCRF, SegmentMarginals

Transcripts = Tensor | Sequence[Any]


@dataclass(frozen=True, eq=False)
class Alignment:
    """What `SegmentCRF.given` returns. Its queries are that class's, in the original labels."""

    _restricted: SegmentCRF

    def log_partition(self) -> Tensor:
        """The logsumexp of these tilings' scores, [...]. It is -inf if no tiling fits."""
        return self._restricted.log_partition()

    def marginals(self) -> SegmentMarginals:
        """The probabilities of each frame's label, and of onsets. They have no gradient."""
        return self._restricted.marginals()

    def decode(self) -> Segments:
        """The best of these tilings. It has a segment for each place that it takes."""
        return self._restricted.decode()

    def decode_labels(self) -> Tensor:
        """Each frame's label in that tiling, [..., T]."""
        return self._restricted.decode_labels()


def encoded(
    transcripts: Transcripts, optional: int | None, leading: torch.Size, frames: int, labels: int
) -> Tensor:
    """In the form that `Inputs` has. Raises as `SegmentCRF.given` does."""
    if optional is not None and whole_number("optional", optional, 0) >= labels:
        raise ValueError(f"optional is {optional}, which is out of range: C is {labels}")
    if isinstance(transcripts, Tensor):
        require_integers("transcripts", transcripts)
        if transcripts.dim() == 0:
            raise ValueError("transcripts has shape (); expected [..., places]")
        count = math.prod(transcripts.shape[:-1])
        padded = transcripts.reshape(count, transcripts.shape[-1]).long()
    else:
        padded = _padded(_one_for_each_item(transcripts, len(leading)), labels)
    check_count(padded.shape[0], leading, "transcripts", "items")
    places = padded.shape[1]
    if is_outside(frames * places, 0, MAX_CELLS):
        raise ValueError(
            f"a transcript has {places} places for T = {frames}; their product may be up to "
            f"{MAX_CELLS}. Align shorter pieces"
        )
    codes = 2 * padded.clamp(-1, labels)
    if optional is not None:
        codes = codes + (padded == optional)
    return codes if places else codes.new_full((len(codes), 1), -1)


def _is_list(values: Any) -> bool:
    return (
        hasattr(values, "__len__")
        and not isinstance(values, str)
        and getattr(values, "ndim", 1) > 0
    )


def _one_for_each_item(transcripts: Any, dimensions: int) -> list[Any]:
    """They may be flat, or nested as the leading dimensions are."""
    if not _is_list(transcripts):
        found = type(transcripts).__name__
        raise TypeError(f"transcripts must be a tensor or one list of labels per item, not {found}")
    if dimensions == 0 and not any(map(_is_list, transcripts)):
        return [transcripts]
    lists = list(transcripts)
    while any(_is_list(entry) and len(entry) and _is_list(entry[0]) for entry in lists):
        lists = [member for group in lists for member in group]
    return lists


def _padded(lists: list[Any], labels: int) -> Tensor:
    rows = []
    for item, transcript in enumerate(lists):
        given = transcript.tolist() if hasattr(transcript, "tolist") else transcript
        try:
            row = [operator.index(label) for label in given]
        except TypeError:
            raise TypeError(f"the transcript of item {item} must be a list of integers") from None
        if row and not 0 <= min(row) <= max(row) < labels:
            raise ValueError(
                f"the transcript of item {item} has a label out of range: C is {labels}"
            )
        rows.append(row)
    places = max(map(len, rows), default=0)
    filled = [row + [-1] * (places - len(row)) for row in rows]
    return torch.tensor(filled, dtype=torch.long, device="cpu").view(len(rows), places)
