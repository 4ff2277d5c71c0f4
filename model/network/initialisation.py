"""Starting weights for runs of minutes rather than days. The architecture stays the paper's.

From random weights, most of a short run goes into finding out where on the frequency axis each
track should look. Here each track starts out resembling the patches that hold its first partials,
and attention starts out following resemblance.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol

import torch
from torch import Tensor, nn

from semicrf_kernels import InnerProductScorer

from .config import NetworkConfig
from .encoder import AxialBlock
from .patches import MELS_PER_COLUMN
from .position import PositionEmbedding
from .spectrogram import Spectrogram

_PARTIALS = 1.0, 0.8, 0.6  # how much a track resembles the place of each
_ROWS = 16


class Parts(Protocol):
    """What this needs of a network."""

    config: NetworkConfig
    spectrogram: Spectrogram
    patch_position: PositionEmbedding
    track_position: PositionEmbedding
    pitches: Tensor

    def modules(self) -> Iterator[nn.Module]: ...


@torch.no_grad()
def initialise_for_short_runs(network: Parts) -> None:
    for position in network.patch_position, network.track_position:
        position.phases.weight[:, 0] *= 0.02  # the same place looks alike at all times
        position.expand.weight *= 8
    network.patch_position.contract.weight *= 6
    _align_tracks(network)
    for module in network.modules():
        if isinstance(module, AxialBlock):
            module.key.weight.copy_(module.query.weight)
            module.attention_scale.fill_(1)
            module.feed_forward_scale.fill_(1)
        elif isinstance(module, InnerProductScorer):  # events are rare
            module.diag.bias.fill_(-8)
            module.q.bias.fill_(1.2)
            module.k.bias.fill_(-1.2)


def _align_tracks(network: Parts) -> None:
    """Fits the last layer of the tracks' position embedding by least squares."""
    config = network.config
    rows = torch.arange(_ROWS)
    filters = network.spectrogram.filters
    fundamentals = 440 * 2 ** ((network.pitches.abs() - 69) / 12)
    wanted = torch.zeros(_ROWS, len(fundamentals), config.width)
    for number, weight in enumerate(_PARTIALS, 1):
        bins = (number * fundamentals * config.window / config.sample_rate).round().long()
        height, mel = filters[bins.clamp(max=len(filters) - 1)].max(1)
        # Two mels of padding and one empty column come first.
        places = network.patch_position(rows, ((mel + 2) / MELS_PER_COLUMN).round() + 1)
        wanted += weight * (height > 0)[:, None] * (places - places.mean(1, keepdim=True))
    wanted[:, network.pitches < 0] = torch.randn(int((network.pitches < 0).sum()), config.width)
    hidden = network.track_position.hidden(rows, network.pitches).flatten(0, 1)
    gram = hidden.T @ hidden + torch.eye(hidden.shape[1])
    solution = torch.linalg.solve(gram, hidden.T @ wanted.flatten(0, 1))
    network.track_position.contract.weight.copy_(0.7 * solution.T)
