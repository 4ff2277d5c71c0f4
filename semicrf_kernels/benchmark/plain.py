"""Both ops as one would write them well in plain PyTorch."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..intervals.sets import Intervals


def dense_scores(q: Tensor, k: Tensor, diag: Tensor) -> Tensor:
    """[tracks, offset, onset]"""
    frame = torch.arange(q.shape[1], device=q.device)
    weight = (frame[:, None] - frame).abs() * q.shape[2] ** -0.5
    return (k @ q.mT * weight).diagonal_scatter(diag, dim1=1, dim2=2)


def interval_loss(q: Tensor, k: Tensor, diag: Tensor, notes: Intervals) -> Tensor:
    scores = dense_scores(q, k, diag)
    singles = softplus(diag).unbind(1)
    totals = singles[0][:, None]  # log Z up to each frame so far
    for offset, row in enumerate(scores.unbind(1)[1:], 1):
        ending = (totals + row[:, :offset]).logsumexp(1)
        total = torch.logaddexp(totals[:, -1], ending) + singles[offset]
        totals = torch.cat([totals, total[:, None]], 1)
    return totals[:, -1].sum() - scores[notes.track, notes.offset, notes.onset].sum()


def segment_log_partition(emission: Tensor, transition: Tensor, duration: Tensor) -> Tensor:
    """log Z of each item, in O(T * (K * C + C * C))."""
    items, _, labels = emission.shape
    entry = emission.new_zeros(items, labels)
    running = emission.new_zeros(items, 0, labels)  # the open segments, newest first
    for row in emission.unbind(1):
        running = torch.cat([entry[:, None], running[:, : len(duration) - 1]], 1) + row[:, None]
        closed = (running + duration[: running.shape[1]]).logsumexp(1)
        entry = (closed[:, :, None] + transition).logsumexp(1)
    return closed.logsumexp(1)
