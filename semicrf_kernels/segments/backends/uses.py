"""Which entries of each score a tiling takes, found without waiting for a device."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import Problem
from ..targets import covering_ends


class Use(NamedTuple):
    """One entry of a score for each item and frame, and how many times it is taken there."""

    indices: tuple[Tensor, ...]
    times: Tensor


def uses_of(ends: Tensor, problem: Problem) -> dict[str, Use]:
    """For each score that the problem has."""
    item = torch.arange(problem.items, device=problem.device)[:, None]
    frame = torch.arange(problem.frames, device=problem.device)
    last, code = covering_ends(ends)
    is_covered = code >= 0
    label = code.clamp(min=0) % problem.labels
    extra = code.clamp(min=0) // problem.labels
    row = extra.clamp(max=problem.durations - 1)
    is_onset = is_covered & (frame == last - extra)
    is_offset = ends >= 0
    uses = {
        "spans": Use((item, frame, row, label), is_onset),
        "emission": Use((item, frame, label), is_covered),
        "onset": Use((item, frame, label), is_onset),
        "offset": Use((item, frame, label), is_offset),
        "duration": Use((item, row, label), is_onset),
        "transition": Use((item, label.roll(1, 1), label), is_onset & (frame > 0)),
        "initial": Use((item, label), is_onset & (frame == 0)),
        "final": Use((item, label), is_offset & (frame == problem.lengths[:, None] - 1)),
        "tail": Use((item, label), is_onset * (extra - row)),
    }
    return {name: use for name, use in uses.items() if getattr(problem, name) is not None}
