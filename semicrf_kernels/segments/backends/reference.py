"""The recursions in plain PyTorch, one frame at a time: slow, readable, and on any device."""

from __future__ import annotations

import torch
from torch import Tensor

from ...common.dtypes import wide_dtype
from ..problem import Problem
from .interface import Backend, Expectations, State, no_ends


def _reduce(scores: Tensor, best: bool) -> Tensor:
    return scores.amax(1) if best else scores.logsumexp(1)


def _share_out(mass: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
    """Divides `mass` among the choices along axis 1. Also gives the entropy of that, [items]."""
    total = scores.logsumexp(1, keepdim=True)
    log_share = scores - total.masked_fill(total == -torch.inf, 0)
    # Where there is no mass the scores may be padding, and so anything.
    probability = torch.where(mass == 0, 0, mass * log_share.exp())
    surprise = torch.where(probability == 0, 0, -probability * log_share)
    return probability, surprise.flatten(1).sum(1)


def _segment_scores(problem: Problem, entry: Tensor, frame: int) -> Tensor:
    """entry[t - n] + score(t, n) for t = `frame`, [items, n, labels]."""
    extra = torch.arange(min(frame + 1, problem.durations), device=problem.device)
    onsets = frame - extra
    scores = entry[:, onsets]
    if problem.onset is not None:
        scores = scores + problem.onset[:, onsets]
    if problem.spans is not None:
        return scores + problem.spans[:, onsets, extra]
    assert problem.emission is not None
    assert problem.duration is not None
    emitted = problem.emission[:, onsets].to(entry.dtype).cumsum(1)
    return scores + problem.duration[:, extra] + emitted


def _closed(problem: Problem, closing: Tensor, frame: int) -> Tensor:
    """[items, labels]"""
    if problem.offset is None:
        return closing[:, frame]
    return closing[:, frame] + problem.offset[:, frame]


def _pick(scores: Tensor, uniform: Tensor | None) -> Tensor:
    """For each item, the first best of `scores` [items, choices], or a draw."""
    best = scores.argmax(1)
    if uniform is None:
        return best
    sums = (scores - scores.amax(1, keepdim=True)).exp().cumsum(1)
    is_past = sums > uniform[:, None] * sums[:, -1:]
    return torch.where(is_past.any(1), is_past.int().argmax(1), best)


class ReferenceBackend(Backend):
    def forward(self, problem: Problem, best: bool = False) -> State:
        wide = wide_dtype(problem.device)
        entry, closing = (problem.zeros(problem.frames, dtype=wide) for _ in range(2))
        total = entry.new_zeros(problem.items)
        entry[:, 0] = problem.initial
        for frame in range(problem.frames):
            closing[:, frame] = _reduce(_segment_scores(problem, entry, frame), best)
            closed = _closed(problem, closing, frame)
            is_last = problem.lengths == frame + 1
            total = torch.where(is_last, _reduce(closed + problem.final, best), total)
            if frame + 1 < problem.frames:
                entry[:, frame + 1] = _reduce(closed[:, :, None] + problem.transition, best)
        padding = torch.arange(problem.frames, device=problem.device) >= problem.lengths[:, None]
        return State(total, *(x.masked_fill(padding[..., None], 0) for x in (entry, closing)))

    def reverse(
        self,
        problem: Problem,
        state: State,
        found: Expectations,
        grad_output: Tensor | None = None,
        target: Tensor | None = None,
    ) -> None:
        label, starting, ending = (torch.zeros_like(state.entry) for _ in range(3))
        entropy = torch.zeros_like(state.total)
        is_possible = state.total != -torch.inf
        for frame in reversed(range(problem.frames)):
            # A segment that ends here is its item's last, or another starts on the next frame.
            closed = _closed(problem, state.closing, frame)
            is_last = is_possible & (problem.lengths == frame + 1)
            ending[:, frame], nats = _share_out(is_last[:, None], closed + problem.final)
            entropy += nats
            if frame + 1 < problem.frames:
                moves = closed[:, :, None] + problem.transition
                moves, nats = _share_out(starting[:, None, frame + 1], moves)
                ending[:, frame] += moves.sum(2)
                entropy += nats
                if found.transition is not None:
                    found.transition.add_(moves)

            scores = _segment_scores(problem, state.entry, frame)
            segments, nats = _share_out(ending[:, None, frame], scores)
            entropy += nats
            extra = torch.arange(segments.shape[1], device=problem.device)
            starting[:, frame - extra] += segments
            # So far, `starting` holds only the segments that reach this frame.
            label[:, frame] = starting[:, frame - extra].sum(1)
            if found.duration is not None:
                found.duration[:, extra] += segments
            if found.spans is not None and grad_output is not None:
                if target is not None:
                    codes = torch.arange(segments.shape[1] * problem.labels, device=problem.device)
                    segments -= (codes == target[:, frame, None]).view_as(segments).int()
                gradient = segments * grad_output[:, None, None]
                found.spans[:, frame - extra, extra] = gradient.to(problem.dtype)

        results = found.label, found.onset, found.offset, found.entropy
        for result, values in zip(results, (label, starting, ending, entropy), strict=True):
            if result is not None:
                result.copy_(values)

    def trace(self, problem: Problem, state: State, uniform: Tensor | None) -> Tensor:
        ends = no_ends(problem)
        item = torch.arange(problem.items, device=problem.device)
        # Each item's next segment back ends on `due`, and is followed by these scores.
        due = torch.where(state.total == -torch.inf, -1, problem.lengths - 1)
        following = problem.final
        for frame in reversed(range(problem.frames)):
            draws = (None, None) if uniform is None else uniform[:, frame].unbind(1)
            label = _pick(_closed(problem, state.closing, frame) + following, draws[0])
            extra = _pick(_segment_scores(problem, state.entry, frame)[item, :, label], draws[1])
            is_due = due == frame
            ends[:, frame] = torch.where(is_due, extra * problem.labels + label, -1)
            due = torch.where(is_due, frame - extra - 1, due)
            following = torch.where(is_due[:, None], problem.transition[item, :, label], following)
        return ends
