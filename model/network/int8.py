"""Transcription on a CPU with integer products, through `semicrf_kernels.layers`.

A product takes 8 bits where its error hardly reaches the notes, and 16 bits elsewhere.
"""

from __future__ import annotations

import copy
import logging
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from semicrf_kernels import SemiCRF
from semicrf_kernels.layers import (
    Layer,
    attend,
    empty_on_huge_pages,
    has_quick_16_bits,
    in_parts,
    narrow_layer,
    quickest_build,
    share_out,
    wide_layer,
)

from .config import TRACK_PITCHES
from .encoder import BlockWeights, EncoderLayer, empty_across
from .network import Network
from .patches import FRAMES_PER_ROW, MEL_PADDING, MERGED_SIZE, TIME_PADDING, PatchEmbedding
from .scorers import LinearScorer
from .tracks import TrackFeatures

_MARGIN = 3  # rows or columns at each edge, where the first two convolutions cannot be merged
_CROP = 5  # frames or mels that are enough to compute a margin

Maker = Callable[..., Layer]  # from a weight, and maybe a bias

log = logging.getLogger(__name__)


class Int8EncoderLayer(nn.Module):
    """An `EncoderLayer` for inference. The patches and the tracks each have their kind of layers.

    After the attention along frequency, each column is on its own, and takes all further steps.
    """

    def __init__(self, layer: EncoderLayer, for_patches: Maker, for_tracks: Maker) -> None:
        super().__init__()
        weights = layer.frequency.weights()
        self.attention = _Attention(weights, layer.frequency.heads, wide_layer)
        steps = {make: _ColumnSteps(layer, make) for make in {for_patches, for_tracks}}
        self.of_patches = steps[for_patches]
        self.of_tracks = steps[for_tracks]

    def forward(self, tokens: Tensor, first_column: int = 0, recompute: int = 0) -> Tensor:
        output = tokens.new_empty(tokens[:, :, first_column:].shape)
        for memory, result in zip(tokens, output, strict=True):
            x = memory[:, first_column:]
            attended = in_parts(self.attention, [x, memory], [], empty_across(x))
            self._by_columns(*(side.transpose(0, 1) for side in (x, attended, result)))
        return output

    def _by_columns(self, x: Tensor, attended: Tensor, result: Tensor) -> None:
        split = len(x) - len(TRACK_PITCHES)
        if split:
            in_parts(self.of_patches, [x[:split], attended[:split]], [], result[:split])
        in_parts(self.of_tracks, [x[split:], attended[split:]], [], result[split:])


class _Attention:
    """The first half of an `AxialBlock`, up to the heads' results."""

    def __init__(self, weights: BlockWeights, heads: int, make: Maker) -> None:
        self.heads = heads
        self.query = make(weights.query)
        self.key_value = make(weights.key_value)

    def __call__(self, x: Tensor, memory: Tensor) -> Tensor:
        return attend(self.query(x, norm=True), self.key_value(memory), self.heads)


class _FeedForward:
    """The second half: the heads are mixed into `x`, and the feed-forward step follows."""

    def __init__(self, weights: BlockWeights, make: Maker) -> None:
        self.mix = make(weights.mix, weights.mix_bias)
        self.expand = make(weights.expand, weights.expand_bias)
        self.contract = make(weights.contract, weights.contract_bias)

    def __call__(self, x: Tensor, attended: Tensor) -> Tensor:
        x = self.mix(attended, residual=x)
        return self.contract(self.expand(x, norm=True, gelu=True), residual=x)


class _ColumnSteps:
    """The second half of the frequency block, and the time block, on [columns, rows, width]."""

    def __init__(self, layer: EncoderLayer, make: Maker) -> None:
        weights = layer.time.weights()
        self.after_frequency = _FeedForward(layer.frequency.weights(), make)
        self.attention = _Attention(weights, layer.time.heads, make)
        self.after_time = _FeedForward(weights, make)

    def __call__(self, tokens: Tensor, attended: Tensor) -> Tensor:
        tokens = tokens.contiguous()
        x = self.after_frequency(tokens, attended)
        return self.after_time(x, self.attention(x, tokens))


class Int8Patches(nn.Module):
    """A `PatchEmbedding` for inference, in which a convolution is a layer on each window.

    Images are [rows, columns, channels]. Each sum is of one row, whatever the threads.
    """

    def __init__(self, patches: PatchEmbedding, mels: int) -> None:
        super().__init__()
        self.plain: Any = patches
        later: Any = patches.convolutions[1:]
        merged = patches.merged_weight()
        self.first = _on_windows(merged)
        self.later = [_on_windows(layer.weight, layer.bias) for layer in later]
        silence = merged.new_zeros(1, _CROP, patches.stem.in_channels, mels)
        self.column_bias = self._plainly(silence)[_MARGIN]

    def forward(self, log_mel: Tensor, recompute: int = 0) -> Tensor:
        return torch.stack([self._embed(spectra) for spectra in log_mel.split(1)])

    def _embed(self, log_mel: Tensor) -> Tensor:
        padded, x = self._linear_part(log_mel)
        steps = zip(self.plain.norms, self.later, self.plain.convolutions[1:], strict=False)
        for norm, layer, plain in steps:
            in_parts(_affine_gelu, [x], _scale_and_shift(norm, x), x)
            windows = _windows(padded, 3, plain.stride)
            padded, x = _bordered(len(windows), windows.shape[1], plain.out_channels)
            in_parts(layer, [windows], [], x)
        return in_parts(_affine, [x], _scale_and_shift(self.plain.norms[-1], x), x)

    def _linear_part(self, log_mel: Tensor) -> tuple[Tensor, Tensor]:
        """The plain module's `linear_part` of one segment, as `_bordered` returns an image."""
        own_padding = 2  # one for each of the merged convolutions
        zeros = [0, 0, *(amount + own_padding for amount in MEL_PADDING + TIME_PADDING)]
        image = functional.pad(log_mel[0].transpose(1, 2), zeros)
        windows = _windows(image, MERGED_SIZE, self.plain.convolutions[0].stride)
        padded, x = _bordered(len(windows), *self.column_bias.shape)
        in_parts(lambda rows: self.first(rows).add_(self.column_bias), [windows], [], x)
        self._correct_margins(x, log_mel)
        return padded, x

    def _correct_margins(self, x: Tensor, log_mel: Tensor) -> None:
        """The stem's output is cut off at its edges, which the merged convolution does not know."""
        late = max(log_mel.shape[1] - _CROP, 0) // 2 * 2  # in step with the stride
        high = max(log_mel.shape[3] - _CROP, 0)
        crops = [log_mel[:, :_CROP], log_mel[:, late:], log_mel[..., :_CROP], log_mel[..., high:]]
        first_mels = 0, 0, 0, high
        found = {}

        def convolve(n: int) -> None:
            found[n] = self._plainly(crops[n], first_mels[n])

        share_out(convolve, range(len(crops)))  # on several threads, torch would round differently
        x[:_MARGIN] = found[0][:_MARGIN]
        x[-_MARGIN:] = found[1][-_MARGIN:]
        x[:, :_MARGIN] = found[2][:, :_MARGIN]
        x[:, -_MARGIN:] = found[3][:, -_MARGIN:]

    def _plainly(self, log_mel: Tensor, first_mel: int = 0) -> Tensor:
        return self.plain.linear_part(log_mel, first_mel)[0].permute(1, 2, 0)


def _on_windows(weight: Tensor, bias: Tensor | None = None) -> Layer:
    """A convolution's layer, for what `_windows` returns."""
    layer = wide_layer(weight.permute(0, 2, 3, 1).flatten(1), bias)
    return lambda windows: layer(windows.flatten(2))


def _windows(image: Tensor, size: int, stride: tuple[int, int]) -> Tensor:
    """A view, [rows, columns, size, size, channels]."""
    return image.unfold(0, size, stride[0]).unfold(1, size, stride[1]).permute(0, 1, 3, 4, 2)


def _bordered(rows: int, columns: int, channels: int) -> tuple[Tensor, Tensor]:
    """An empty image within a convolution's border of zeros: the whole, and the image."""
    whole = empty_on_huge_pages(rows + 2, columns + 2, channels)
    for border in whole[0], whole[-1], whole[:, 0], whole[:, -1]:
        border.zero_()
    return whole, whole[1:-1, 1:-1]


def _affine(x: Tensor, scale: Tensor, shift: Tensor) -> Tensor:
    return torch.addcmul(shift, x, scale)


def _affine_gelu(x: Tensor, scale: Tensor, shift: Tensor) -> Tensor:
    return functional.gelu(_affine(x, scale, shift))


def _scale_and_shift(norm: nn.GroupNorm, x: Tensor) -> list[Tensor]:
    """What the norm does to each channel of this image."""
    moments = x.new_empty(len(x), 2, x.shape[2])
    in_parts(lambda rows: torch.stack([rows.mean(1), rows.square().mean(1)], 1), [x], [], moments)
    by_group = moments.double().unflatten(2, (norm.num_groups, -1))
    mean, square = by_group.mean((0, 3)).repeat_interleave(by_group.shape[3], 1)
    scale = norm.weight * ((square - mean.square()).clamp(min=0) + norm.eps).rsqrt()
    return [scale.float(), (norm.bias - mean * scale).float()]


class Int8Scorer(nn.Module):
    """The network's `LinearScorer` for inference, with the upsampling merged in once."""

    def __init__(self, scorer: LinearScorer, upsample: nn.ConvTranspose1d) -> None:
        super().__init__()
        self.plain = scorer
        self.layers = {}
        for layer in scorer.q, scorer.k, scorer.diag:
            weight = layer.weight @ upsample.weight.permute(2, 1, 0)
            bias = layer(upsample.bias).repeat(FRAMES_PER_ROW)
            self.layers[layer] = wide_layer(weight.flatten(0, 1), bias)

    def forward(self, tracks: TrackFeatures) -> SemiCRF:
        def project(layer: nn.Linear) -> Tensor:
            by_row = self.layers[layer](tracks.rows)
            return by_row.view(*by_row.shape[:2], -1, layer.out_features)

        return self.plain.distribution(project, tracks.frames)


@torch.no_grad()
def quantised(network: Network) -> Network:
    """A network for inference on a CPU, which shares with this one what stays in float32.

    Little depends on the tracks in the first layer, which have heard almost nothing yet, or on the
    patches in the last layer that updates them. Those take 8 bits.

    Raises:
        ValueError: the native library is absent.
    """
    if quickest_build() == "portable":
        log.warning("Without AVX2 or Arm's dot products, int8 may be slower than float32")
    elif not has_quick_16_bits():
        log.info("Without AVX2, int8 leaves most products in float32")
    # deepcopy takes these for the copies that it has already made.
    copies: dict[int, Any] = {id(x): x for x in (*network.parameters(), *network.buffers())}
    copies[id(network.patches)] = Int8Patches(network.patches, network.config.mels)
    for depth, layer in enumerate(network.layers):
        assert isinstance(layer, EncoderLayer)
        for_tracks = narrow_layer if depth == 0 else wide_layer
        for_patches = narrow_layer if depth == len(network.layers) - 2 else wide_layer
        copies[id(layer)] = Int8EncoderLayer(layer, for_patches, for_tracks)
    if isinstance(network.scorer, LinearScorer):
        copies[id(network.scorer)] = Int8Scorer(network.scorer, network.upsample)
    return copy.deepcopy(network, copies)
