"""A given tiling: its checks, its score, and its part in the gradients.

Kernels and traces describe a tiling by its `ends`, int32 [items, frames]. That holds
(frames - 1) * C + label on each segment's last frame, and -1 elsewhere.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..common.checks import to_array
from ..common.dtypes import wide_dtype
from ..common.system import send
from .problem import Problem
from .sets import Rows, check_tiling, refuse

_REPEATING = "duration", "transition"  # a tiling may take one of their entries many times


class Target(NamedTuple):
    """On the scores' device."""

    ends: Tensor
    # For each score that was given, the indices of the entries that the tiling takes: item first.
    taken: dict[str, tuple[Tensor, ...]]
    # For each of those entries, a frame that no other entry of its item and score has.
    frames: dict[str, Tensor]
    absent: list[int]  # the items that have frames but no segments

    @classmethod
    def of(cls, tiling: Tensor, problem: Problem) -> Target:
        """Raises ValueError for the first segment that does not fit. It is checked on the host."""
        rows = to_array(tiling)
        lengths = problem.host_lengths.numpy()
        check_tiling(rows, problem.items)
        _check_fit(rows, lengths, problem)
        item, onset, offset, label = rows
        extra = offset - onset
        first = onset == 0
        last = offset == lengths[item] - 1
        # Each score's frames, and then its indices.
        entries = {
            "spans": (onset, item, onset, extra, label),
            "onset": (onset, item, onset, label),
            "offset": (onset, item, offset, label),
            "duration": (onset, item, extra, label),
            "transition": (onset[~first], item[~first], np.roll(label, 1)[~first], label[~first]),
            "initial": (onset[first], item[first], label[first]),
            "final": (onset[last], item[last], label[last]),
        }
        if problem.emission is not None:
            sizes = extra + 1
            frame = np.arange(sizes.sum()) - np.repeat(sizes.cumsum() - sizes - onset, sizes)
            entries["emission"] = frame, np.repeat(item, sizes), frame, np.repeat(label, sizes)
        taken = {}
        frames = {}
        for name, columns in entries.items():
            if getattr(problem, name) is not None:
                sent = send(torch.from_numpy(np.stack(columns)), problem.device)
                frames[name] = sent[0]
                taken[name] = sent[1:].unbind()
        ends = np.full((problem.items, problem.frames), -1, np.int32)
        ends[item, offset] = extra * problem.labels + label
        is_absent = (lengths > 0) & (np.bincount(item, minlength=problem.items) == 0)
        sent = send(torch.from_numpy(ends), problem.device)
        return cls(sent, taken, frames, np.flatnonzero(is_absent).tolist())

    def score(self, problem: Problem) -> Tensor:
        """[items], in the wide dtype, and summed in one order whatever the number of threads."""
        by_frame = self.ends.new_zeros(self.ends.shape, dtype=wide_dtype(problem.device))
        for name, indices in self.taken.items():
            by_frame[indices[0], self.frames[name]] += getattr(problem, name)[indices]
        score = by_frame.cumsum(1)[:, -1]
        if self.absent:
            score[self.absent] = -torch.inf
        return score

    def subtract_from(self, name: str, counts: Tensor) -> None:
        """Takes the tiling's use of each entry of one score from its expected use, in place."""
        indices = self.taken[name]
        if name not in _REPEATING:
            counts[indices] -= 1
            return
        # Whole numbers add up exactly in any order.
        used = torch.zeros_like(counts).index_put_(indices, counts.new_ones(()), accumulate=True)
        counts.sub_(used)

    def require_impossible(self, log_z: Tensor, problem: Problem) -> None:
        """Only an item with no possible tiling may have no segments, as `decode` gives it."""
        for item, value in zip(self.absent, log_z[self.absent].tolist(), strict=True):
            if value != -torch.inf:
                frames = problem.host_lengths[item]
                raise ValueError(
                    f"item {item} has no segment, which leaves a gap of {frames} frames"
                )


def _check_fit(rows: Rows, lengths: np.ndarray, problem: Problem) -> None:
    item, onset, offset, label = rows
    refuse(label >= problem.labels, rows, f"has a label out of range: C is {problem.labels}")
    last_frame = lengths[item] - 1
    is_last = np.diff(item, append=-1) != 0
    for bad, fault in (
        (offset > last_frame, "is out of range"),
        (is_last & (offset < last_frame), "leaves a gap at the end"),
    ):
        if bad.any():
            refuse(bad, rows, f"{fault}: the item has {last_frame[bad][0] + 1} frames")
    refuse(offset - onset >= problem.durations, rows, f"is longer than K = {problem.durations}")


def rows_of_ends(ends: Tensor, labels: int) -> tuple[Tensor, ...]:
    """Item, onset, offset and label."""
    item, offset = (ends >= 0).nonzero().T.contiguous()
    code = ends[item, offset].long()
    return item, offset - code // labels, offset, code % labels
