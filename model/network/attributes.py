"""An event's velocity, its times within their frames, and whether the segment holds its ends."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import ContinuousBernoulli

from semicrf_kernels import Intervals

from .config import NetworkConfig
from .tracks import TrackFeatures

VELOCITIES = 128
_SHRINK = 0.99  # keeps a shift of half a frame inside the continuous Bernoulli's support


class Attributes(NamedTuple):
    """One row per interval. The two columns are for the onset and the offset."""

    velocity: Tensor  # [events]; 0 where it is not known
    shift: Tensor  # [events, 2], in frames, -0.5 to 0.5
    present: Tensor  # [events, 2], false where the segment's edge cut the event


class AttributeLogits(NamedTuple):
    velocity: Tensor  # [events, 128]
    shift: Tensor  # [events, 2]
    present: Tensor  # [events, 2]

    def best(self) -> Attributes:
        # The mean of a continuous Bernoulli, less 0.5. Near 0 the closed form cancels.
        x = self.shift
        mean = torch.where(x.abs() < 0.1, x / 12, 0.5 / (x / 2).tanh() - 1 / x)
        shift = (mean / _SHRINK).clamp(-0.5, 0.5)
        return Attributes(self.velocity.argmax(1), shift, self.present > 0)

    def log_likelihoods(self, target: Attributes, with_presence: bool) -> list[Tensor]:
        """The log-likelihoods of the velocity, the shifts and the presence, each [events]."""
        functional = nn.functional
        velocity = -functional.cross_entropy(
            self.velocity, target.velocity, reduction="none", ignore_index=0
        )
        shifts = ContinuousBernoulli(logits=self.shift, validate_args=False)
        shift = shifts.log_prob(_SHRINK * target.shift + 0.5).sum(1)
        if not with_presence:
            return [velocity, shift, torch.zeros_like(shift)]
        presence = -functional.binary_cross_entropy_with_logits(
            self.present, target.present.float(), reduction="none"
        )
        return [velocity, shift, presence.sum(1)]


def event_rows(intervals: Intervals) -> Tensor:
    """[events, 3]: track, onset and offset."""
    return torch.stack([intervals.track, intervals.onset, intervals.offset], 1)


def _linear(layer: nn.Linear, x: Tensor) -> Tensor:
    """`layer(x)` on the device of `x`; see `event_device`."""
    if x.device == layer.weight.device:
        return layer(x)
    return nn.functional.linear(x, layer.weight.to(x.device), layer.bias.to(x.device))


class Head(nn.Module):
    def __init__(self, config: NetworkConfig, hidden: int, outputs: int) -> None:
        super().__init__()
        self.hidden = nn.Linear(3 * config.track_width, hidden)
        self.output = nn.Linear(hidden, outputs)
        self.dropout = config.dropout

    def forward(self, features: Tensor, noise: Tensor | None) -> Tensor:
        hidden = nn.functional.gelu(_linear(self.hidden, features))
        if noise is not None:
            hidden = hidden * (noise >= self.dropout) / (1 - self.dropout)
        return _linear(self.output, hidden).float()


class AttributeHeads(nn.Module):
    def __init__(self, config: NetworkConfig) -> None:
        super().__init__()
        self.velocity = Head(config, config.velocity_hidden, VELOCITIES)
        self.timing = Head(config, config.timing_hidden, 4)
        self.noise_widths = [config.velocity_hidden, config.timing_hidden]

    def forward(
        self, tracks: TrackFeatures, intervals: Intervals, noise: Tensor | None = None
    ) -> AttributeLogits:
        """One row for each of the `intervals`, on their device.

        `noise`, uniform and [events, sum(noise_widths)], turns dropout on. It comes from the caller
        so that a segment's dropout does not depend on which process or batch the segment is in.
        """
        return self.of_events(tracks, event_rows(intervals), noise)

    def of_events(
        self, tracks: TrackFeatures, events: Tensor, noise: Tensor | None
    ) -> AttributeLogits:
        """As `forward`, for the result of `event_rows`."""
        tracks = tracks.to(events.device)
        ends = tracks.at(events[:, 0].repeat_interleave(2), events[:, 1:].flatten())
        first, last = ends.view(events.shape[0], 2, ends.shape[1]).unbind(1)
        features = torch.cat([first, last, first * last], 1)
        noises = (None, None) if noise is None else noise.split(self.noise_widths, 1)
        timing = self.timing(features, noises[1])
        return AttributeLogits(self.velocity(features, noises[0]), timing[:, :2], timing[:, 2:])
