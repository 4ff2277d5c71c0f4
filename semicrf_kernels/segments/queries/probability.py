"""The probability of single segments: that their label ends there, times their share of that."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ...common.checks import to_array
from ...common.system import send
from ..backends import Backend, State
from ..problem import Problem
from ..sets import check_segments
from ..targets import check_inside, closed_up_rows


def segment_probability(
    backend: Backend, problem: Problem, state: State, candidates: Tensor
) -> Tensor:
    """For rows of item, onset, offset and label. Raises ValueError if one is out of range."""
    given = to_array(candidates)
    check_segments(given, problem.items)
    rows = closed_up_rows(given, problem)
    check_inside(rows, problem, shown=given)
    item, onset, offset, label = send(torch.from_numpy(rows.copy()), problem.device)
    extra = offset - onset
    row = extra.clamp(max=problem.durations - 1)

    score = state.entry[item, onset, label]
    if problem.onset is not None:
        score += problem.onset[item, onset, label]
    if problem.spans is not None:
        score += problem.spans[item, onset, row, label]
    if problem.emission is not None and problem.duration is not None:
        score += problem.duration[item, row, label]
        segment, frame = send(torch.from_numpy(_frames_of(rows)), problem.device)
        emissions = problem.emission[item[segment], frame, label[segment]]
        score.index_add_(0, segment, emissions.to(score.dtype))
    if problem.tail is None:
        of_tail = torch.full_like(score, -torch.inf)
    else:
        of_tail = (extra - row) * problem.tail[item, label].to(score.dtype)
    score += torch.where(extra > row, of_tail, 0)

    ending = backend.counts(problem, state, ["offset"]).offset
    assert ending is not None
    mass = ending[item, offset, label]
    share = (score - state.closing[item, offset, label]).exp()
    return torch.where(mass == 0, 0, mass * share).clamp(max=1).to(problem.real)


def _frames_of(rows: np.ndarray) -> np.ndarray:
    """Each frame of each segment: the segment's number, and the frame."""
    _, onset, offset, _ = rows
    sizes = offset - onset + 1
    segment = np.repeat(np.arange(len(sizes)), sizes)
    within = np.arange(len(segment)) - (sizes.cumsum() - sizes)[segment]
    return np.stack([segment, onset[segment] + within])
