"""What a backend is given, and the per-frame quantities that plain PyTorch code derives from it.

Frames on which a path stops, that is those not strictly inside an interval, are its nodes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...common.checks import on_host, to_array
from ...common.dtypes import real_dtype, wide_dtype
from ..path_checks import safe_lengths
from ..scores import ALL, Band, ScoreSource, Terms, TrackIndex, frames_of


def _softplus(x: Tensor) -> Tensor:
    # torch's own softplus treats the last few values of each thread's share apart, with other
    # rounding. exp and log1p do not, so this is the same for any number of threads.
    return x.relu() + x.abs().neg_().clamp_(min=-80).exp_().log1p_().mul_(x > -80)


@dataclass(frozen=True)
class Problem:
    """But for the source, tensors are contiguous and real. Padding may hold anything."""

    source: ScoreSource
    diag: Tensor  # [tracks, frames]
    skip: Tensor | None  # [tracks, frames - 1]
    terms: Terms
    lengths: Tensor | None  # int32 [tracks], each in 1..frames
    band: int  # the largest offset - onset, at most frames - 1
    tf32: bool = False  # whether tensor cores may round float32 factors
    # [tracks], if there may be tracks of no frames. A backend sees one frame without a single.
    empty: Tensor | None = None

    @classmethod
    def build(
        cls,
        source: ScoreSource,
        skip: Tensor | None = None,
        terms: Terms = Terms(),  # noqa: B008
        lengths: Tensor | None = None,
        max_duration: int | None = None,
        tf32: bool = False,
    ) -> Problem:
        if isinstance(source, Band):
            source = Band(source.scores.contiguous())
        real = real_dtype(source.dtype)
        diag = source.diag.to(real).contiguous()
        skip, *own = (None if x is None else x.to(real).contiguous() for x in (skip, *terms))
        empty = None
        if lengths is not None:
            may_be_empty = not on_host(lengths) or not to_array(lengths).all()
            lengths, faulty = safe_lengths(lengths, diag)
            if may_be_empty:
                empty = lengths == 0
                lengths = lengths.clamp(min=1)
                diag = diag.masked_fill(empty[:, None], -math.inf)
            if faulty is not None:
                diag = diag.masked_fill(faulty[:, None], math.nan)
        last = diag.shape[1] - 1
        band = last if max_duration is None else min(max_duration, last)
        return cls(source, diag, skip, Terms(*own), lengths, band, tf32, empty)

    def zeros(self, dtype: torch.dtype | None = None) -> Tensor:
        """[tracks, frames], in the wide dtype by default."""
        return self.diag.new_zeros(self.diag.shape, dtype=dtype or wide_dtype(self.diag.device))

    def blank(self, dtype: torch.dtype, shorter: int = 0) -> Tensor:
        """[tracks, frames - shorter] for a kernel to fill; 0 in the padding, which it leaves."""
        shape = self.diag.shape[0], self.diag.shape[1] - shorter
        make = self.diag.new_empty if self.lengths is None else self.diag.new_zeros
        return make(shape, dtype=dtype)

    @cached_property
    def last(self) -> Tensor:
        """int32 [tracks]: each track's last frame."""
        if self.lengths is not None:
            return self.lengths - 1
        return self.diag.new_full(self.diag.shape[:1], self.diag.shape[1] - 1, dtype=torch.int32)

    @cached_property
    def inside(self) -> Tensor:
        """Whether the frame is not padding."""
        frame = torch.arange(self.diag.shape[1], dtype=torch.int32, device=self.diag.device)
        return frame <= self.last[:, None]

    @cached_property
    def singles(self) -> Tensor:
        """diag, with -inf in the padding."""
        return self.diag if self.lengths is None else self.diag.masked_fill(~self.inside, -math.inf)

    @cached_property
    def gain(self) -> Tensor:
        """What a node adds to a sum over paths."""
        return _softplus(self.singles)

    @cached_property
    def steps(self) -> Tensor:
        """[tracks, frames]: the skip from t to t + 1, or 0 where there is none."""
        steps = torch.zeros_like(self.diag)
        if self.skip is not None:
            steps[:, :-1] = self.skip.masked_fill(~self.inside[:, 1:], 0)
        return steps

    def block(self, onsets: slice, offsets: slice, tracks: TrackIndex = ALL) -> Tensor:
        """Scores [tracks, onsets, offsets], with -inf for all but intervals of several frames."""
        onset, offset = frames_of(onsets, offsets, self.diag.device)
        track = tracks[:, None, None] if isinstance(tracks, Tensor) else tracks
        scores = self.terms.add(self.source.block(tracks, onsets, offsets), track, onset, offset)
        return self.masked(scores, offset - onset, self.inside[tracks, offsets][:, None], -math.inf)

    def row(self, onset: Tensor) -> Tensor:
        """The scores [tracks, offsets] of one onset in each track, masked as in `block`."""
        track, offset = (torch.arange(n, device=onset.device) for n in self.diag.shape)
        scores = self.terms.add(self.source.row(onset), track[:, None], onset[:, None], offset)
        return self.masked(scores, offset - onset[:, None], self.inside, -math.inf)

    def masked(self, values: Tensor, duration: Tensor, inside: Tensor, fill: float) -> Tensor:
        """A copy with `fill` for what is no interval of several frames. `inside` is by offset."""
        valid = (duration > 0) & (duration <= self.band)
        return torch.where(valid if self.lengths is None else valid & inside, values, fill)

    def single(self) -> Tensor:
        """sigmoid(diag): the probability of [t, t], given a node at t. Wide."""
        return self.singles.to(wide_dtype(self.diag.device)).neg().exp_().add_(1).reciprocal_()

    def log_partition(self, alpha: Tensor) -> Tensor:
        return alpha.gather(1, self.last.long()[:, None])[:, 0]

    def arrival(self, alpha: Tensor) -> Tensor:
        """a, with +inf where no path arrives, so that exp(x - a) is 0 there."""
        return (alpha - self.gain).masked_fill_((alpha == -math.inf) | ~self.inside, math.inf)

    def stay(self, alpha: Tensor) -> Tensor:
        """The probability that a path with a node at t + 1 came there by the skip from t."""
        stay = (alpha + self.steps).sub_(self.arrival(alpha).roll(-1, 1))
        # exp is slow far below its range, and those values are 0 for our purposes.
        stay = stay.clamp_(-80, 0).exp_()
        stay[:, -1] = 0
        return torch.threshold_(stay, 1e-34, 0)
