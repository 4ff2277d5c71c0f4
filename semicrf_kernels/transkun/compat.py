"""Transkun's semi-CRF interface, on our kernels."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..common.checks import PerTrack, check_companion, check_floating
from ..common.torch_internals import register_pytree
from ..intervals import ops
from ..intervals.distribution import SemiCRF
from ..intervals.inputs import Gradients
from ..intervals.sets import IntervalLists, Intervals
from .junction import junction_of


class TranskunInterface(ABC):
    """Transkun's methods over a `SemiCRF` with one leading dimension."""

    @abstractmethod
    def _distribution(self) -> SemiCRF: ...

    def decode(
        self, forcedStartPos: PerTrack | None = None, forward: bool = False
    ) -> list[list[tuple[int, int]]]:
        """The best `(onset, offset)` tuples of each track.

        `forcedStartPos` is each track's first frame to use or, with `forward`, its last. On a tie
        the skip wins, then the shortest interval or, with `forward`, the earliest onset.
        """
        return self._distribution()._viterbi(forcedStartPos, bool(forward)).tolist()

    def evalPath(self, intervals: Intervals | IntervalLists) -> Tensor:
        """The unnormalised score of each track's intervals."""
        return self._distribution().score(intervals)

    def computeLogZ(self, noBackward: bool = False) -> Tensor:
        """log Z per track. `noBackward` picks between Transkun's two ways to the same gradient."""
        return self._distribution().log_partition()

    def logProb(self, intervals: Intervals | IntervalLists, noBackward: bool = False) -> Tensor:
        """The log-probability of each track's intervals."""
        return self._distribution().log_prob(intervals)


# A dataclass and a pytree, for the reasons in container.py.
@dataclass(eq=False, repr=False)
class NeuralSemiCRFInterval(TranskunInterface):
    """A drop-in for `transkun.CRF.NeuralSemiCRFInterval`. The scores are read in place.

    Args:
        score: [offset, onset, track].
        noiseScore: [T - 1, track], the skip scores.

    Raises:
        TypeError, ValueError: a wrong dtype, shape or device.

    Example:
        >>> score = torch.full((6, 6, 1), -4.0)
        >>> score[4, 1, 0] = 4.0
        >>> NeuralSemiCRFInterval(score, torch.zeros(5, 1)).decode()
        [[(1, 4)]]
    """

    score: Tensor
    noiseScore: Tensor

    def __post_init__(self) -> None:
        self._check()

    def evalPath(self, intervals: Intervals | IntervalLists) -> Tensor:
        """The unnormalised score of each track's intervals."""
        crf = self._distribution()
        junction = junction_of(self, self.score)
        return (
            crf.score(intervals) if junction is None else crf._score(junction.for_paths, intervals)
        )

    def _check(self) -> None:
        score = self.score
        if not isinstance(score, Tensor):
            raise TypeError(f"score must be a tensor, not {type(score).__name__}")
        if score.dim() != 3 or score.shape[0] != score.shape[1] or score.shape[0] == 0:
            raise ValueError(f"score has shape {tuple(score.shape)}; expected [T, T, tracks]")
        check_floating("score", score)
        steps = score.shape[0] - 1, score.shape[2]
        check_companion("noiseScore", self.noiseScore, steps, "score", score)

    # Made for each call: users assign to the two attributes, and call under other grad modes.
    def _distribution(self) -> SemiCRF:
        self._check()
        junction = junction_of(self, self.score)
        by_track = self.score.permute(2, 1, 0) if junction is None else junction.for_sweeps
        return SemiCRF.from_scores(by_track, self.noiseScore.T)


def _rebuild(tensors: Sequence[Tensor], _: None) -> NeuralSemiCRFInterval:
    """Unchecked, since a pytree may be mapped to anything."""
    crf = object.__new__(NeuralSemiCRFInterval)
    crf.score, crf.noiseScore = tensors
    return crf


register_pytree(
    NeuralSemiCRFInterval,
    "semicrf_kernels.NeuralSemiCRFInterval",
    take_apart=lambda crf: ({"score": crf.score, "noiseScore": crf.noiseScore}, None),
    rebuild=_rebuild,
)
torch.serialization.add_safe_globals([NeuralSemiCRFInterval])


@torch.no_grad()
def forward_backward(score: Tensor, noiseScore: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """log Z [track], and the marginals of `score` and of `noiseScore` in their layouts.

    The results carry no gradient.
    """
    inputs = NeuralSemiCRFInterval(score, noiseScore)._distribution().inputs
    log_z, *state = ops.log_loss(*inputs, None)
    grad_output = torch.ones_like(log_z)
    marginals = Gradients(*ops.log_loss_backward(*inputs, log_z, *state, grad_output))
    assert marginals.scores is not None
    assert marginals.skip is not None
    return log_z, marginals.scores.permute(2, 1, 0), marginals.skip.T.contiguous()
