"""The recursions in plain PyTorch, one frame at a time: slow, readable, and on any device.

Each value of the recursion is a choice among ways. The ways' scores are sums, and lie along axis 1.
A subclass may choose among them in another manner.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...common.dtypes import wide_dtype
from ..problem import Problem
from .interface import State, no_ends
from .sweeps import Expectations, SweepBackend


def _lengths_ending(problem: Problem, state: State, frame: int) -> Tensor:
    """entry[t - n] + score(t, n) for t = `frame`, and then any longer[t]: [items, ways, labels]."""
    extra = torch.arange(min(frame + 1, problem.durations), device=problem.device)
    onsets = frame - extra
    scores = state.entry[:, onsets]
    if problem.onset is not None:
        scores = scores + problem.onset[:, onsets]
    if problem.spans is not None:
        scores = scores + problem.spans[:, onsets, extra]
    if problem.duration is not None:
        scores = scores + problem.duration[:, extra]
    if problem.emission is not None:
        scores = scores + problem.emission[:, onsets].to(scores.dtype).cumsum(1)
    if problem.tail is None or frame < problem.durations:
        return scores
    return torch.cat([scores, state.longer[:, frame, None]], 1)


def _may_go_on(problem: Problem, frame: int) -> bool:
    """Whether a segment can reach K frames here, and then take the next frame too."""
    return problem.tail is not None and problem.durations <= frame + 1 < problem.frames


def _closed(problem: Problem, state: State, frame: int) -> Tensor:
    if problem.offset is None:
        return state.closing[:, frame]
    return state.closing[:, frame] + problem.offset[:, frame]


def _last_labels(problem: Problem, state: State, frame: int) -> Tensor:
    """[items, labels, 1], for an item that ends on this frame."""
    return (_closed(problem, state, frame) + problem.final)[..., None]


def _steps_after(problem: Problem, state: State, frame: int) -> Tensor:
    """[items, ways, labels], into the segments that start on the next frame."""
    closed = _closed(problem, state, frame)
    if not problem.is_banded:
        return closed[:, :, None] + problem.transition
    band = problem.transition.shape[1]
    shifted = pad(closed, (band, 0), value=-torch.inf).unfold(1, problem.labels, 1)[:, :band]
    return shifted + problem.transition


def _by_previous_label(problem: Problem, steps: Tensor) -> Tensor:
    if not problem.is_banded:
        return steps.sum(2)
    band = steps.shape[1]
    padded = pad(steps, (0, band))
    rows = [padded[:, row, band - row :][:, : problem.labels] for row in range(band)]
    return torch.stack(rows).sum(0)


class ReferenceBackend(SweepBackend):
    def reduce(self, ways: Tensor, best: bool) -> Tensor:
        return ways.amax(1) if best else ways.logsumexp(1)

    def share_out(self, mass: Tensor, ways: Tensor) -> tuple[Tensor, Tensor]:
        """Divides `mass` [items, labels] among the ways. Also gives the entropy of that."""
        total = ways.logsumexp(1, keepdim=True)
        log_share = ways - total.masked_fill(total == -torch.inf, 0)
        # Where there is no mass the scores may be padding, and so anything.
        probability = torch.where(mass[:, None] == 0, 0, mass[:, None] * log_share.exp())
        surprise = torch.where(probability == 0, 0, -probability * log_share)
        return probability, surprise.flatten(1).sum(1)

    def whole_mass(self, state: State) -> Tensor:
        """[items, 1]: what the reverse sweep has to share out."""
        return (state.total != -torch.inf)[:, None].to(state.total.dtype)

    def pick(self, ways: Tensor, label: Tensor, is_due: Tensor, uniform: Tensor | None) -> Tensor:
        """The first best way to each item's label, or a draw. It counts only where `is_due`."""
        scores = ways[torch.arange(len(ways), device=ways.device), :, label]
        best = scores.argmax(1)
        if uniform is None:
            return best
        sums = (scores - scores.amax(1, keepdim=True)).exp().cumsum(1)
        is_past = sums > uniform[:, None] * sums[:, -1:]
        return torch.where(is_past.any(1), is_past.int().argmax(1), best)

    def sweep(self, problem: Problem, best: bool, is_exact: bool = False) -> State:
        state = State._make(tensor.zero_() for tensor in State.blank(problem, self))
        total = state.total
        state.entry[:, 0] = problem.initial
        for frame in range(problem.frames):
            lengths = _lengths_ending(problem, state, frame)
            state.closing[:, frame] = self.reduce(lengths, best)
            if_last = self.reduce(_last_labels(problem, state, frame), best)[:, 0]
            total = torch.where(problem.lengths == frame + 1, if_last, total)
            if frame + 1 < problem.frames:
                state.entry[:, frame + 1] = self.reduce(_steps_after(problem, state, frame), best)
            if _may_go_on(problem, frame):
                assert problem.emission is not None
                assert problem.tail is not None
                reached = self.reduce(lengths[:, problem.durations - 1 :], best)
                step = problem.emission[:, frame + 1].to(reached.dtype) + problem.tail
                state.longer[:, frame + 1] = reached + step
        is_padding = ~problem.inside()[..., None]
        for values in state.entry, state.closing, state.longer:
            values.masked_fill_(is_padding[:, : values.shape[1]], 0)
        return state._replace(total=total)

    def reverse(
        self,
        problem: Problem,
        state: State,
        found: Expectations,
        weights: Tensor,
        target: Tensor | None,
    ) -> None:
        durations = problem.durations
        starting = torch.zeros_like(state.entry)
        # The probability that the frame lies past the K-th of its segment.
        past = problem.zeros(dtype=wide_dtype(problem.device))

        def share_out(mass: Tensor, ways: Tensor) -> Tensor:
            probability, nats = self.share_out(mass, ways)
            found.entropy.add_(nats)
            return probability

        for frame in reversed(range(problem.frames)):
            # A segment that ends here is its item's last, or another starts on the next frame.
            if_last = self.whole_mass(state) * (problem.lengths == frame + 1)[:, None]
            ending = share_out(if_last, _last_labels(problem, state, frame))[..., 0]
            if frame + 1 < problem.frames:
                steps = share_out(starting[:, frame + 1], _steps_after(problem, state, frame))
                ending = ending + _by_previous_label(problem, steps)
                found.transition.add_(steps)
            found.offset[:, frame] = ending

            lengths = _lengths_ending(problem, state, frame)
            segments = share_out(ending, lengths)
            if _may_go_on(problem, frame):
                segments[:, durations - 1 :] += share_out(past, lengths[:, durations - 1 :])
            past = segments[:, durations:].sum(1)
            segments = segments[:, :durations]
            found.tail.add_(past)

            extra = torch.arange(segments.shape[1], device=problem.device)
            starting[:, frame - extra] += segments
            # So far, `starting` holds only the segments that reach this frame.
            found.label[:, frame] = starting[:, frame - extra].sum(1) + past
            found.duration[:, extra] += segments
            if found.spans is not None:
                if target is not None:
                    codes = torch.arange(segments.shape[1] * problem.labels, device=problem.device)
                    segments = segments - (codes == target[:, frame, None]).view_as(segments).int()
                gradient = segments * weights[:, None, None]
                found.spans[:, frame - extra, extra] = gradient.to(problem.dtype)
        found.onset.copy_(starting)

    def walk_back(self, problem: Problem, state: State, uniform: Tensor | None) -> Tensor:
        ends = no_ends(problem)
        durations = problem.durations
        item = torch.arange(problem.items, device=problem.device)
        # Each item's segment in hand: its last frame, its label, and whether it is being traced.
        offset = torch.where(state.total == -torch.inf, -1, problem.lengths - 1).long()
        label = torch.zeros_like(offset)
        is_longer = torch.zeros_like(offset, dtype=torch.bool)
        for frame in reversed(range(problem.frames)):
            draws = (None, None) if uniform is None else uniform[:, frame].unbind(1)
            is_due = offset == frame
            label = self._pick_label(problem, state, frame, label, is_due, draws[0])
            lengths = _lengths_ending(problem, state, frame)
            extra = self.pick(lengths, label, is_due, draws[1])
            if _may_go_on(problem, frame):
                choice = self.pick(lengths[:, durations - 1 :], label, is_longer, draws[1])
                extra = torch.where(is_longer, durations - 1 + choice, extra)
            is_found = (is_due | is_longer) & (extra < durations)
            is_longer = (is_due | is_longer) & ~is_found
            onset = frame - extra
            code = ((offset - onset) * problem.labels + label).int()
            place = item, offset.clamp(min=0)
            ends[place] = torch.where(is_found, code, ends[place])
            offset = torch.where(is_found, onset - 1, offset)
        return ends

    def _pick_label(
        self,
        problem: Problem,
        state: State,
        frame: int,
        following: Tensor,
        is_due: Tensor,
        uniform: Tensor | None,
    ) -> Tensor:
        """Of the segment that ends on this frame where `is_due`, and `following` elsewhere."""
        is_last = is_due & (problem.lengths == frame + 1)
        last = self.pick(_last_labels(problem, state, frame), 0 * following, is_last, uniform)
        steps = _steps_after(problem, state, frame)
        previous = self.pick(steps, following, is_due & ~is_last, uniform)
        if problem.is_banded:
            previous = (following - steps.shape[1] + previous).clamp(min=0)
        return torch.where(is_last, last, torch.where(is_due, previous, following))
