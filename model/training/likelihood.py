"""The training objective."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from semicrf_kernels import SemiCRF

from ..network.config import TRACK_PITCHES
from ..network.network import Network
from ..network.placement import crf_device
from ..network.tracks import Tracks
from .targets import Batch


class NegativeLogLikelihood(nn.Module):
    """Of a batch's intervals and their attributes, summed over segments and tracks.

    `pedals` is false for labels that say nothing of them.
    """

    def __init__(self, network: Network, pedals: bool = True) -> None:
        super().__init__()
        self.network = network
        self._tracks = slice(0 if pedals else sum(pitch < 0 for pitch in TRACK_PITCHES), None)

    def forward(self, batch: Batch) -> Tensor:
        return self.with_distribution(batch)[0]

    def with_distribution(self, batch: Batch) -> tuple[Tensor, SemiCRF]:
        return self.of_tracks(self.network(batch.audio), batch)

    def of_tracks(self, tracks: Tracks, batch: Batch) -> tuple[Tensor, SemiCRF]:
        network = self.network
        crf = network.scorer(tracks)
        noise = self._dropout_noise(batch, tracks.rows.device) if self.training else None
        logits = network.attributes(tracks, batch.intervals, noise)
        attributes = logits.log_likelihood(batch.attributes, network.config.incomplete_events)
        log_prob = crf.log_prob(batch.intervals.to(crf_device(attributes.device)))
        return -log_prob[:, self._tracks].sum().to(attributes.device) - attributes.sum(), crf

    def _dropout_noise(self, batch: Batch, device: torch.device) -> Tensor:
        width = sum(self.network.attributes.noise_widths)
        generator = torch.Generator(device)
        parts = [
            torch.rand(count, width, device=device, generator=generator.manual_seed(seed))
            for seed, count in zip(batch.seeds, batch.counts, strict=True)
        ]
        return torch.cat(parts)
