"""From event tracks to a SemiCRF, with the paper's ablations."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from semicrf_kernels import InnerProductScorer, SemiCRF

from .config import NetworkConfig
from .tracks import TrackFeatures

_PAIRS = 8192  # intervals whose features exist at a time


class LinearScorer(InnerProductScorer):
    """The paper's scorer, with its three layers merged into the upsampling."""

    def forward(self, tracks: TrackFeatures) -> SemiCRF:  # type: ignore[override]
        return self.distribution(tracks.project, tracks.frames)

    def factors(self, tracks: TrackFeatures) -> list[Tensor]:
        """q, k and diag, with the last row's spare frames."""
        return [tracks.project(layer) for layer in (self.q, self.k, self.diag)]


class _HiddenScorer(InnerProductScorer):
    def forward(self, hidden: Tensor, frames: int) -> SemiCRF:  # type: ignore[override]
        return self.distribution(lambda layer: layer(hidden), frames)


class MlpScorer(nn.Module):
    """q, k and diag from a two-layer perceptron."""

    def __init__(self, config: NetworkConfig) -> None:
        super().__init__()
        self.hidden = nn.Linear(config.track_width, config.scorer_hidden)
        self.output = _HiddenScorer(
            config.scorer_hidden, config.track_width, length_scaling=config.length_scaling
        )

    def forward(self, tracks: TrackFeatures) -> SemiCRF:
        return self.output(nn.functional.gelu(tracks.project(self.hidden)), tracks.frames)

    def factors(self, tracks: TrackFeatures) -> list[Tensor]:
        hidden = nn.functional.gelu(tracks.project(self.hidden))
        return [layer(hidden) for layer in (self.output.q, self.output.k, self.output.diag)]


def _perceptron(inputs: int, hidden: int, outputs: int) -> nn.Module:
    layers = nn.Linear(inputs, hidden), nn.Linear(hidden, hidden), nn.Linear(hidden, outputs)
    return nn.Sequential(layers[0], nn.GELU(), layers[1], nn.GELU(), layers[2])


class PairwiseScorer(nn.Module):
    """The scorer of Yan, Cwitkowitz and Duan (2021): a perceptron per interval, then a CNN."""

    def __init__(self, config: NetworkConfig) -> None:
        super().__init__()
        count = len(config.event_set)
        width = config.scorer_hidden
        self.merge = nn.Linear(count * config.track_width, width)
        self.interval = _perceptron(6 * width, width, count)
        self.skip = _perceptron(3 * width, width, count)
        self.refine = nn.Sequential(
            nn.Conv2d(count, count, 3, padding=1), nn.GELU(), nn.Conv2d(count, count, 3, padding=1)
        )

    def forward(self, tracks: TrackFeatures) -> SemiCRF:
        h = self.merge(tracks.dense().transpose(1, 2).flatten(2)).float()  # [batch, frames, width]
        batch, frames = h.shape[:2]
        powers = torch.cat([h, h.square(), h.pow(3)], -1)
        sums = nn.functional.pad(powers.cumsum(1), (0, 0, 1, 0))
        onset, offset = pairs = torch.triu_indices(frames, frames, device=h.device)
        parts = [
            checkpoint(self._score_pairs, h, sums, *part, use_reentrant=False)
            for part in pairs.split(max(1, _PAIRS // batch), dim=1)
        ]
        scores = parts[0].new_zeros(batch, frames, frames, parts[0].shape[-1])
        scores[:, onset, offset] = torch.cat(parts, 1)
        frame = torch.arange(frames, device=h.device)
        scores = self.refine(scores.permute(0, 3, 1, 2)) * (frame - frame[:, None]).clamp(min=1)
        before = h[:, :-1]
        after = h[:, 1:]
        skip = self.skip(torch.cat([before, after, before * after], -1))
        return SemiCRF.from_scores(scores, skip.transpose(1, 2))

    def _score_pairs(self, h: Tensor, sums: Tensor, onset: Tensor, offset: Tensor) -> Tensor:
        moments = (sums[:, offset + 1] - sums[:, onset]) / (offset - onset + 1)[:, None]
        first = h[:, onset]
        last = h[:, offset]
        return self.interval(torch.cat([first, last, first * last, moments], -1))


def build_scorer(config: NetworkConfig) -> nn.Module:
    if config.scorer == "linear":
        return LinearScorer(config.track_width, length_scaling=config.length_scaling)
    return MlpScorer(config) if config.scorer == "mlp" else PairwiseScorer(config)
