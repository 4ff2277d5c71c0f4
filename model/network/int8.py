"""Transcription on a CPU with integer products, through the native layer of csrc/layers.

A product takes 8 bits where its error hardly reaches the notes, and 16 bits elsewhere.
"""

from __future__ import annotations

import copy
import ctypes
import logging
import math
import os
from collections.abc import Callable
from ctypes import c_float, c_int32, c_int64, c_void_p
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from semicrf_kernels import SemiCRF
from semicrf_kernels.common.library import address, fields
from semicrf_kernels.common.selection import UnavailableError
from semicrf_kernels.intervals import backends

from ..host.threads import share_out
from .config import TRACK_PITCHES
from .encoder import NORM_EPSILON, BlockWeights, EncoderLayer, empty_across
from .network import Network
from .parts import in_parts
from .patches import FRAMES_PER_ROW, MEL_PADDING, MERGED_SIZE, TIME_PADDING, PatchEmbedding
from .scorers import LinearScorer
from .tracks import Tracks

# As csrc/layers/interface.h numbers them. A later one is quicker.
BUILDS = "portable", "arm_dot", "avx2", "avx_vnni", "avx512", "avx512_vnni"
_BLOCK, _GROUP, _PANEL = 32, 16, 16
_SPACING = 8  # between the inputs that the rotation mixes, and those that share a word
# Rounding adds at most 1 to a pair's magnitudes, and 2 to a group's norm.
_LARGEST_PAIR, _LARGEST_NORM = 127, 179
_LARGEST_WIDE_VALUE, _LARGEST_WIDE_NORM = 32767, 64000
_MARGIN = 3  # rows or columns at each edge, where the first two convolutions cannot be merged
_CROP = 5  # frames or mels that are enough to compute a margin

Layer = Callable[..., Tensor]  # called as an `Int8Linear` is
Maker = Callable[..., Layer]  # from a weight, and maybe a bias

log = logging.getLogger(__name__)


class _LinearCall(ctypes.Structure):
    _fields_ = (
        *fields(c_int64, "rows inputs outputs length"),
        *fields(c_int32, "build bits rotation with_gelu"),
        ("epsilon", c_float),
        *fields(c_void_p, "input residual output weights scales bias signs offsets exact"),
    )


class _AttentionCall(ctypes.Structure):
    _fields_ = (
        *fields(c_int64, "sequences queries keys heads width"),
        ("build", c_int32),
        *fields(c_void_p, "query key_value output"),
    )


def _library() -> Any:
    try:
        return backends.load("cpu", torch.device("cpu"))
    except UnavailableError as error:
        raise ValueError(f"precision int8 needs the native library: {error}") from None


def runnable_builds() -> list[str]:
    runs = _library().library.semicrf_int8_runs
    return [name for number, name in enumerate(BUILDS) if runs(number)]


def quickest_build() -> str:
    """SEMICRF_CPU_ISA holds this layer to an instruction set, as it does the op."""
    if os.environ.get("SEMICRF_CPU_ISA"):
        return _library().instruction_set()
    return runnable_builds()[-1]


def _build_number(build: str | None) -> int:
    build = build or quickest_build()
    if build not in runnable_builds():
        raise ValueError(f"this processor runs {runnable_builds()}, and not {build}")
    return BUILDS.index(build)


class _IntegerLinear:
    """The call of the native layer. A subclass sets the weights, as its header says."""

    bits: int
    weights: Tensor
    scales: Tensor
    rotation = 1
    signs: Tensor | None = None
    offsets: Tensor | None = None
    exact: Tensor | None = None

    def __init__(self, weight: Tensor, bias: Tensor | None, build: str | None) -> None:
        self.build = _build_number(build)
        self.outputs, self.inputs = weight.shape
        self.bias = _padded(weight.new_zeros(self.outputs) if bias is None else bias)

    def __call__(
        self, x: Tensor, norm: bool = False, gelu: bool = False, residual: Tensor | None = None
    ) -> Tensor:
        """`residual + gelu(linear(norm(x)))`, with those of the three that are asked for."""
        x = _checked(x, *x.shape[:-1], self.inputs)
        output = _library().on_huge_pages(x.new_empty(*x.shape[:-1], self.outputs))
        if residual is not None:
            residual = _checked(residual, *output.shape)
        length = 1 if self.exact is None else max(x.shape[-2], 1)
        sizes = x.numel() // self.inputs, self.inputs, self.outputs, length
        options = self.build, self.bits, self.rotation, gelu, NORM_EPSILON if norm else 0.0
        own = self.weights, self.scales, self.bias, self.signs, self.offsets, self.exact
        addresses = map(address, (x, residual, output, *own))
        call = _LinearCall(*sizes, *options, *addresses)
        _library().call("int8_linear", ctypes.byref(call))
        return output


class Int8Linear(_IntegerLinear):
    """`weight` [outputs, inputs] and `bias`, rotated and quantised with a scale for each output.

    Each row of the input is rotated likewise, and gets a scale of its own. If `centred`, the input
    is [sequences, length, inputs], and only the rows' differences from their sequence's mean are
    rounded. In the encoder that mean is about half of a token's energy, and the error of its
    product would be the same on every frame.
    """

    bits = 8

    def __init__(
        self,
        weight: Tensor,
        bias: Tensor | None = None,
        build: str | None = None,
        rotate: bool = True,
        centred: bool = False,
    ) -> None:
        super().__init__(weight, bias, build)
        weight = _padded(weight)
        width = weight.shape[1]
        self.exact = weight.reshape(-1, _PANEL, width).mT.contiguous() if centred else None
        self.rotation = math.gcd(width // _SPACING, 32) if rotate else 1
        self.signs = _signs(width) if rotate else weight.new_ones(width)
        integers, self.scales = _quantise(_rotated(weight * self.signs, self.rotation))
        self.weights = _pack(integers)
        self.offsets = -128 * integers.sum(1, dtype=torch.int32)


class Int16Linear(_IntegerLinear):
    """The same layer in 16 bits, which need neither the rotation nor the centring."""

    bits = 16

    def __init__(
        self, weight: Tensor, bias: Tensor | None = None, build: str | None = None
    ) -> None:
        super().__init__(weight, bias, build)
        weight = _padded(weight)
        for_values = weight.abs().amax(1) / _LARGEST_WIDE_VALUE
        for_norms = torch.linalg.vector_norm(weight, dim=1) / _LARGEST_WIDE_NORM
        least = torch.maximum(for_values, for_norms).clamp(min=1e-30)
        self.scales = least.log2().ceil().exp2()  # dividing by a power of two rounds nothing
        integers = (weight / self.scales[:, None]).round().to(torch.int16)
        blocks = integers.view(len(integers) // _PANEL, _PANEL, -1, 2, _SPACING)
        self.weights = blocks.permute(0, 2, 4, 1, 3).contiguous()


def _has_quick_16_bits() -> bool:
    """Before AVX2, and on Arm, an instruction does no more of them than of float32."""
    return BUILDS.index(quickest_build()) >= BUILDS.index("avx2")


def _narrow_layer(weight: Tensor, bias: Tensor | None = None) -> Layer:
    return Int8Linear(weight, bias, centred=True)


def _wide_layer(weight: Tensor, bias: Tensor | None = None) -> Layer:
    if _has_quick_16_bits():
        return Int16Linear(weight, bias)
    return partial(_float_layer, weight, bias)


def _float_layer(
    weight: Tensor,
    bias: Tensor | None,
    x: Tensor,
    norm: bool = False,
    gelu: bool = False,
    residual: Tensor | None = None,
) -> Tensor:
    if norm:
        x = functional.rms_norm(x, x.shape[-1:], eps=NORM_EPSILON)
    output = functional.linear(x, weight, bias)
    if gelu:
        output = functional.gelu(output)
    return output if residual is None else output.add_(residual)


def _padded(values: Tensor) -> Tensor:
    """In float32, with each size a multiple of a block's."""
    padding = [amount for size in reversed(values.shape) for amount in (0, -size % _BLOCK)]
    return functional.pad(values.detach().to("cpu", torch.float32), padding)


def attend(query: Tensor, key_value: Tensor, heads: int, build: str | None = None) -> Tensor:
    """As the encoder's `attend`, and in float32 too, but quicker on its short sequences."""
    sequences, queries, width = query.shape
    keys = key_value.shape[1]
    query = _checked(query, sequences, queries, width // heads * heads)
    key_value = _checked(key_value, sequences, max(keys, 1), 2 * width)
    output = torch.empty_like(query)
    sizes = sequences, queries, keys, heads, width // heads
    addresses = map(address, (query, key_value, output))
    call = _AttentionCall(*sizes, _build_number(build), *addresses)
    _library().call("int8_attention", ctypes.byref(call))
    return output


def _checked(values: Tensor, *shape: int) -> Tensor:
    if (values.shape, values.dtype, values.is_cpu) != (shape, torch.float32, True):
        found = f"{values.dtype} {tuple(values.shape)} on {values.device}"
        raise ValueError(f"an int8 layer was handed {found}; expected float32 {shape} on the CPU")
    return values.contiguous()


def _signs(count: int) -> Tensor:
    """Without them, the rotation would gather a row's mean into one place."""
    generator = torch.Generator().manual_seed(0)
    bits = torch.randint(2, (count,), generator=generator, dtype=torch.float32, device="cpu")
    return 2 * bits - 1


def _rotated(weight: Tensor, order: int) -> Tensor:
    """Divided by the order, since the kernel's rotation of a row is not normalised."""
    step = _SPACING
    while step < order * _SPACING:
        low, high = weight.unflatten(1, (-1, 2, step)).unbind(2)
        weight = torch.stack([low + high, low - high], 2).flatten(1)
        step *= 2
    return weight / order


def _quantise(weight: Tensor) -> tuple[Tensor, Tensor]:
    """Integers within the limits of csrc/layers/interface.h, and each output's scale."""
    groups = weight.unflatten(1, (-1, _GROUP))
    pairs = groups[..., :_SPACING].abs() + groups[..., _SPACING:].abs()
    norms = torch.linalg.vector_norm(groups, dim=2)
    scales = torch.maximum(pairs.amax((1, 2)) / _LARGEST_PAIR, norms.amax(1) / _LARGEST_NORM)
    integers = (weight / scales.clamp(min=1e-30)[:, None]).round()
    return integers.to(torch.int8), scales


def _pack(integers: Tensor) -> Tensor:
    """[panels, blocks, 9 words, outputs of a panel, 4 bytes]"""
    blocks = integers.view(len(integers) // _PANEL, _PANEL, -1, 4, _SPACING)
    sums = blocks.flatten(3).unflatten(3, (2, _GROUP)).sum(4)
    corrections = (-128 * sums).to(torch.int16).view(torch.int8)
    return torch.cat([blocks, corrections[..., None]], 4).permute(0, 2, 4, 1, 3).contiguous()


class Int8EncoderLayer(nn.Module):
    """An `EncoderLayer` for inference. The patches and the tracks each have their kind of layers.

    After the attention along frequency, each column is on its own, and takes all further steps.
    """

    def __init__(self, layer: EncoderLayer, for_patches: Maker, for_tracks: Maker) -> None:
        super().__init__()
        weights = layer.frequency.weights()
        self.attention = _Attention(weights, layer.frequency.heads, _wide_layer)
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
    layer = _wide_layer(weight.permute(0, 2, 3, 1).flatten(1), bias)
    return lambda windows: layer(windows.flatten(2))


def _windows(image: Tensor, size: int, stride: tuple[int, int]) -> Tensor:
    """A view, [rows, columns, size, size, channels]."""
    return image.unfold(0, size, stride[0]).unfold(1, size, stride[1]).permute(0, 1, 3, 4, 2)


def _bordered(rows: int, columns: int, channels: int) -> tuple[Tensor, Tensor]:
    """An empty image within a convolution's border of zeros: the whole, and the image."""
    whole = torch.empty(rows + 2, columns + 2, channels, dtype=torch.float32, device="cpu")
    _library().on_huge_pages(whole)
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
            self.layers[layer] = _wide_layer(weight.flatten(0, 1), bias)

    def forward(self, tracks: Tracks) -> SemiCRF:
        def through(layer: nn.Linear) -> Tensor:
            by_row = self.layers[layer](tracks.rows)
            return by_row.view(*by_row.shape[:2], -1, layer.out_features)

        return self.plain._distribution(through, tracks.frames)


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
    elif not _has_quick_16_bits():
        log.info("Without AVX2, int8 leaves most products in float32")
    # deepcopy takes these for the copies that it has already made.
    copies: dict[int, Any] = {id(x): x for x in (*network.parameters(), *network.buffers())}
    copies[id(network.patches)] = Int8Patches(network.patches, network.config.mels)
    for depth, layer in enumerate(network.layers):
        assert isinstance(layer, EncoderLayer)
        for_tracks = _narrow_layer if depth == 0 else _wide_layer
        for_patches = _narrow_layer if depth == len(network.layers) - 2 else _wide_layer
        copies[id(layer)] = Int8EncoderLayer(layer, for_patches, for_tracks)
    if isinstance(network.scorer, LinearScorer):
        copies[id(network.scorer)] = Int8Scorer(network.scorer, network.upsample)
    return copy.deepcopy(network, copies)
