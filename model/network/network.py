"""The whole network."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor, nn

from .attributes import AttributeHeads
from .config import TRACK_PITCHES, NetworkConfig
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
    """`forward` makes the event tracks; `scorer` and `attributes` read them."""

    pitches: Tensor

    def __init__(self, config: NetworkConfig) -> None:
        super().__init__()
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
        self.register_buffer("pitches", torch.tensor(TRACK_PITCHES), persistent=False)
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
        return torch.cat([of_patches, of_tracks], 1).float()

    def forward(
        self, segments: Tensor | Sequence[Tensor], positions: Tensor | None = None
    ) -> TrackFeatures:
        """The 90 event tracks of segments of one length, each [channels, samples].

        `positions` may be kept from call to call while the weights do not change.
        """
        log_mel = self._log_mel(segments)
        frames = log_mel.shape[1]
        count = len(TRACK_PITCHES)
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
        rows = rows.transpose(1, 2).contiguous()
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
