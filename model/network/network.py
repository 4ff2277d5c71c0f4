"""The whole network."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .attributes import AttributeHeads
from .config import PRESETS, NetworkConfig
from .encoder import EncoderLayer
from .initialisation import initialise_for_short_runs
from .patches import FRAMES_PER_ROW, MELS_PER_COLUMN, PatchEmbedding
from .position import PositionEmbedding
from .recompute import Recompute, recomputed
from .residual import Tokens, narrowed, values_of
from .scorers import build_scorer
from .spectrogram import Spectrogram, stacked
from .tracks import TrackFeatures


class Network(nn.Module):
    """`forward` makes the event tracks; `scorer` and `attributes` read them.

    Args:
        config: that of another network, or the name of a preset: "paper", "released" or "tiny".
            The weights are random; `load_network` gives trained ones.
        tracks: another event set, as `load_network` takes it.

    Example:
        >>> network = Network("tiny", tracks=["kick", "snare"])
        >>> crf = network.scorer(network([torch.zeros(1, 44100)]))  # a list of [channels, samples]
        >>> crf.log_partition().shape
        torch.Size([1, 2])
    """

    pitches: Tensor

    def __init__(self, config: NetworkConfig | str, *, tracks: Any = None) -> None:
        super().__init__()
        if isinstance(config, str):
            if config not in PRESETS:
                raise ValueError(f"config is {config!r}; expected one of {', '.join(PRESETS)}")
            config = PRESETS[config]
        if tracks is not None:
            config = config.with_tracks(tracks)
        self.config = config
        self.spectrogram = Spectrogram(config)
        self.patches = PatchEmbedding(config)
        self.patch_position = PositionEmbedding(2, config.width)
        self.track_position = PositionEmbedding(2, config.width)
        self.layers = nn.ModuleList(EncoderLayer(config) for _ in range(config.layers))
        self.upsample = nn.ConvTranspose1d(
            config.width, config.track_width, FRAMES_PER_ROW, FRAMES_PER_ROW
        )
        self.scorer = build_scorer(config)
        self.attributes = AttributeHeads(config)
        self.register_buffer("pitches", torch.tensor(config.pitches), persistent=False)
        self.recompute: int = Recompute.CHEAP
        if config.initialisation == "quick":
            initialise_for_short_runs(self)

    def positions(self, frames: int) -> Tensor:
        """The tokens before any audio is added, [rows, columns, width]."""
        rows = torch.arange(-(-(frames + 7) // FRAMES_PER_ROW) + 1, device=self.pitches.device)
        columns = torch.arange(
            -(-(self.config.mels + 3) // MELS_PER_COLUMN) + 1, device=rows.device
        )
        of_patches = self.patch_position(rows, columns, recompute=self.recompute)
        of_tracks = self.track_position(rows, self.pitches, recompute=self.recompute)
        return torch.cat([of_patches, of_tracks], 1).to(self.upsample.weight.dtype)

    def forward(
        self, segments: Tensor | Sequence[Tensor], positions: Tensor | None = None
    ) -> TrackFeatures:
        """The event tracks of segments of one length, each [channels, samples].

        `positions` may be kept from call to call while the weights do not change.
        """
        log_mel = self._log_mel(segments).to(self.upsample.weight.dtype)
        frames = log_mel.shape[1]
        count = len(self.pitches)
        if positions is None:
            positions = self.positions(frames)
        if self.recompute >= Recompute.BLOCKS:
            patches = recomputed(self.patches, log_mel, self.recompute)
        else:
            patches = self.patches(log_mel, self.recompute)
        # A zero row before time and a zero column before frequency; the tracks start from zero too.
        tokens: Tokens = nn.functional.pad(patches, (0, 0, 1, count, 1, 0)) + positions
        if self.recompute < Recompute.BLOCKS:  # which would have to keep both of their forms
            tokens = narrowed(values_of(tokens))
        for layer in self.layers:
            first_column = positions.shape[1] - count if layer is self.layers[-1] else 0
            tokens = layer(tokens, first_column, self.recompute)
        rows = values_of(tokens)[:, 1 : 1 + -(-frames // FRAMES_PER_ROW)]
        return self.features(rows.transpose(1, 2).contiguous(), frames)

    def features(self, rows: Tensor, frames: int) -> TrackFeatures:
        assert self.upsample.bias is not None
        return TrackFeatures(
            rows, self.upsample.weight.permute(2, 1, 0), self.upsample.bias, frames
        )

    def _log_mel(self, segments: Tensor | Sequence[Tensor]) -> Tensor:
        """A GPU trains on the batch at once. A CPU is quicker with one segment in its cache.

        In inference the spectra are the largest tensors, so there too a GPU takes one segment.
        """
        # On a card the spectra cost more time than their few saved bins are worth.
        first_level = Recompute.CHEAP if self.pitches.is_cpu else Recompute.BLOCKS
        spectrogram = partial(recomputed, self.spectrogram, when=self.recompute >= first_level)
        if not isinstance(segments, Tensor) and not segments[0].is_cpu and torch.is_grad_enabled():
            segments = stacked(segments)
        if isinstance(segments, Tensor):
            return spectrogram(segments)
        return torch.stack([spectrogram(audio) for audio in segments])
