"""The training objective."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from semicrf_kernels import SemiCRF

from ..host.devices import autocast, device_for, usable_precision
from ..network.attributes import AttributeLogits, event_rows
from ..network.network import Network
from ..network.spectrogram import stacked
from ..network.tracks import TrackFeatures
from .targets import Batch

_SPARE_EVENTS = 2  # the compiler would make a graph of its own for 0 events, and another for 1

TERMS = "intervals", "velocity", "timing", "presence"  # of the loss

Outputs = tuple[SemiCRF, AttributeLogits]


class NegativeLogLikelihood(nn.Module):
    """Of a batch's intervals and their attributes, summed over segments and tracks.

    Args:
        pedals: false to leave them out of the loss, whatever a recording's labels hold.
        precision: that of the network's products, "float32", "bfloat16", "float16" or "int16".
            "float32" leaves a surrounding autocast in force. "float16" needs loss scaling. "int16"
            is for CPUs, without autocast or `compile`, and raises ValueError elsewhere. Weights
            and gradients stay in float32.

    Example:
        >>> import pathlib, tempfile, soundfile
        >>> folder = tempfile.TemporaryDirectory()
        >>> soundfile.write(f"{folder.name}/a.wav", torch.zeros(3 * 44100), 44100)
        >>> _ = pathlib.Path(folder.name, "a.txt").write_text("0.5 1.5 60")
        >>> network = Network("tiny")
        >>> batch = Batch.of([SegmentDataset(folder.name, network.config)[0]])
        >>> NegativeLogLikelihood(network)(batch).backward()
    """

    terms: Tensor  # the last loss, divided into its `TERMS`, without a gradient
    precision = "float32"  # for an object that was pickled without one

    def __init__(
        self, network: Network, pedals: bool = True, *, precision: str = "float32"
    ) -> None:
        super().__init__()
        self.network = network
        self.precision = usable_precision(precision)
        self._tracks = slice(0 if pedals else self._pedal_count(), None)
        self._compiled: Callable[..., Outputs] | None = None

    def _pedal_count(self) -> int:
        """The pedals are the first tracks."""
        return sum(pitch < 0 for pitch in self.network.config.pitches)

    def compile(self, **options: Any) -> None:
        """Makes `forward` run the whole network as one graph, for any number of events."""
        check_compilable(self.precision)
        self._compiled = torch.compile(self._outputs, fullgraph=True, **options)

    def forward(self, batch: Batch) -> Tensor:
        if self._compiled is None:
            return self.with_distribution(batch)[0]
        events = _with_spare_rows(event_rows(batch.intervals))
        noise = _with_spare_rows(self._dropout_noise(batch)) if self.training else None
        with self._in_precision():
            crf, padded = self._compiled(stacked(batch.audio), events, noise)
            logits = AttributeLogits(*(rows[:-_SPARE_EVENTS] for rows in padded))
            return self._loss(crf, logits, batch)

    def with_distribution(self, batch: Batch) -> tuple[Tensor, SemiCRF]:
        with self._in_precision():
            tracks = self.network(batch.audio)
        return self.of_tracks(tracks, batch)

    def of_tracks(self, tracks: TrackFeatures, batch: Batch) -> tuple[Tensor, SemiCRF]:
        with self._in_precision():
            crf = self.network.scorer(tracks)
            noise = self._dropout_noise(batch) if self.training else None
            logits = self.network.attributes(tracks, batch.intervals, noise)
            return self._loss(crf, logits, batch), crf

    def _in_precision(self) -> AbstractContextManager[Any]:
        if self.precision == "float32":
            return nullcontext()
        device = next(self.network.parameters()).device
        device_for(device, self.precision)
        if self.precision == "int16" and torch.is_autocast_enabled("cpu"):
            raise ValueError("precision int16 does not work under autocast; use one of the two")
        return autocast(device, self.precision)

    def _outputs(
        self, audio: Tensor | Sequence[Tensor], events: Tensor, noise: Tensor | None
    ) -> Outputs:
        tracks = self.network(audio)
        return self.network.scorer(tracks), self.network.attributes.of_events(tracks, events, noise)

    def _loss(self, crf: SemiCRF, logits: AttributeLogits, batch: Batch) -> Tensor:
        with_presence = self.network.config.incomplete_events
        velocity, shift, presence = logits.log_likelihoods(batch.attributes, with_presence)
        log_prob = crf.log_prob(batch.intervals)
        if batch.labels_pedals is not None:
            is_note = torch.arange(log_prob.shape[1], device=log_prob.device) >= self._pedal_count()
            log_prob = torch.where(is_note | batch.labels_pedals[:, None], log_prob, 0)
        intervals = log_prob[:, self._tracks].sum().to(velocity.device)
        with torch.no_grad():
            terms = torch.stack([intervals, velocity.sum(), shift.sum(), presence.sum()])
            self.terms = -terms.to(log_prob.device)
        return (-intervals - (velocity + shift + presence).sum()).to(log_prob.device)

    def _dropout_noise(self, batch: Batch) -> Tensor:
        device = batch.intervals.track.device
        width = sum(self.network.attributes.noise_widths)
        generator = torch.Generator(device)
        parts = [
            torch.rand(count, width, device=device, generator=generator.manual_seed(seed))
            for seed, count in zip(batch.seeds, batch.counts, strict=True)
        ]
        return torch.cat(parts)


def check_compilable(precision: str) -> None:
    if precision == "int16":
        raise ValueError("precision int16 has kernels of its own, and cannot be compiled as well")


def _with_spare_rows(rows: Tensor) -> Tensor:
    padded = nn.functional.pad(rows, (0, 0, 0, _SPARE_EVENTS))
    torch._dynamo.mark_dynamic(padded, 0)
    return padded
